layer_draw:
  _target_: samsara_torch.moves.LayerDraw
  rate: 1.0
