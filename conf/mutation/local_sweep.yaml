local_sweep:
  _target_: samsara_torch.moves.LocalSweep
  rate: 0.002
  steps: 16
