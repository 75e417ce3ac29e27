collapsed_gibbs:
  _target_: samsara_torch.moves.CollapsedGibbs
  rate: 1.0
  points: 16
