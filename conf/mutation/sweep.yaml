sweep:
  _target_: samsara_torch.moves.ParallelSweep
  rate: 0.005
  steps: 6
