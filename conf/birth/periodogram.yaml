periodogram:
  _target_: samsara_torch.moves.PeriodogramBirth
  rate: 1.0
  prior_share: 0.1
