sweep:
  _target_: samsara_torch.moves.FisherSweep
  rate: 0.6
