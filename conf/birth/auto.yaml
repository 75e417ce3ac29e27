auto:
  _target_: samsara_torch.moves.AutoBirth
  rate: 1.0
