telescope:
  _target_: samsara_torch.moves.Telescope
  rate: 12.0
  sweeps: 2   # in one event
  splits: 2   # or merges, proposed in each
