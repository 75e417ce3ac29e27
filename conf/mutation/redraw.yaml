redraw:
  _target_: samsara_torch.moves.BlendRedraw
  rate: 0.3
