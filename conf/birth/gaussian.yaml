gaussian:
  _target_: samsara_torch.moves.GaussianBirth
  rate: 1.0
  width: null   # one number, or one per parameter; null is a fifth of the prior's
  prior_share: 0.3
