faint_turnover:
  _target_: samsara_torch.moves.FaintTurnover
  rate: 0.3
  steps: 32   # births or deaths in one event
