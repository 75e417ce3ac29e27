gaussian:
  _target_: samsara_torch.moves.GaussianMutation
  rate: 1.0
  width: null   # one number, or one per parameter; null is tuned in warm-up
