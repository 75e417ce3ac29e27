differential:
  _target_: samsara_torch.moves.DifferentialEvolution
  rate: 1.0
