local_turnover:
  _target_: samsara_torch.moves.LocalTurnover
  rate: 0.45
  steps: 12
