langevin:
  _target_: samsara_torch.moves.LangevinMutation
  rate: 0.1
  group: 3
  blends_only: false
