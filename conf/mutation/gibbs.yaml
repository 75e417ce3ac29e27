gibbs:
  _target_: samsara_torch.moves.BlockedGibbs
  rate: 1.0
