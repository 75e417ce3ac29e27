local_turnover:
  _target_: samsara_torch.moves.LocalTurnover
  rate: 0.45
  steps: null   # in each patch; null is 12 in torch and 36 in C
