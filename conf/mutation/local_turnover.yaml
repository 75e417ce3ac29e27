local_turnover:
  _target_: samsara_torch.moves.LocalTurnover
  rate: 1
  steps: 12
