mitosis:
  _target_: samsara_torch.moves.MitosisMutation
  rate: 1.0
  strength: 0.1   # one number, or one per parameter
  keep: 0.5       # the probability that a parameter stays as it is; likewise
