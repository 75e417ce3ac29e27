span_turnover:
  _target_: samsara_torch.moves.SpanTurnover
  rate: 0.6
