faint_turnover:
  _target_: samsara_torch.moves.FaintTurnover
  rate: 0.4
  steps: 64   # births or deaths in one event
