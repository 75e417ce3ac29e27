value_draw:
  _target_: samsara_torch.moves.ValueDraw
  rate: 0.2
