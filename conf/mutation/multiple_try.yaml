multiple_try:
  _target_: samsara_torch.moves.MultipleTryBirth
  rate: 0.2
  tries: 8
