mitosis:
  _target_: samsara_torch.moves.MitosisBirth
  rate: 1.0
  strength: 0.2   # one number, or one per parameter
  prior_share: 0.3
