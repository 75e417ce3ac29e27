prior:
  _target_: samsara_torch.moves.PriorMutation
  rate: 1.0
