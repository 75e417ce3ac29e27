discrete:
  _target_: samsara_torch.moves.DiscreteStep
  rate: 1.0
