cell_sweep:
  _target_: samsara_torch.moves.CellSweep
  rate: 1.0
  proposals: null
  neighbours: null
