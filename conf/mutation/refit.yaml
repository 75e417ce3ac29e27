refit:
  _target_: samsara_torch.moves.Refit
  rate: 0.2
  neighbours: 4
