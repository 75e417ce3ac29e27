neighbours:
  _target_: samsara_torch.moves.NeighbourStep
  rate: 1.0
  longest: 6
