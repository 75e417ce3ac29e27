cell:
  _target_: samsara_torch.moves.CellBirth
  rate: 1.0
  prior_share: 0.2
