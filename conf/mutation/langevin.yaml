langevin:
  _target_: samsara_torch.moves.LangevinMutation
  rate: 0.05
  group: 3
