telescope:
  _target_: samsara_torch.moves.Telescope
  rate: 12.0
  sweeps: null   # in one event; null is as many as outweigh its fixed costs
  splits: 2   # or merges, proposed in each
