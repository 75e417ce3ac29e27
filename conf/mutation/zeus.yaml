zeus:
  _target_: samsara_torch.moves.Zeus
  rate: 1.0
  steps: 1
  scale: 1.0
