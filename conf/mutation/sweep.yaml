sweep:
  _target_: samsara_torch.moves.ParallelSweep
  rate: 0.008
  steps: 6
