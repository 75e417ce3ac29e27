prior:
  _target_: samsara_torch.moves.PriorBirth
  rate: 1.0
