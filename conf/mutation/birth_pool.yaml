birth_pool:
  _target_: samsara_torch.moves.BirthPool
  size: 32
  rate: 0.6
