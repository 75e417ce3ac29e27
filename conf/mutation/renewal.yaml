renewal:
  _target_: samsara_torch.moves.Renewal
  rate: 1.0
