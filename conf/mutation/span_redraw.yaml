span_redraw:
  _target_: samsara_torch.moves.SpanRedraw
  rate: 0.03
