auto:
  _target_: samsara_torch.moves.AutoMutation
  rate: 1.0
