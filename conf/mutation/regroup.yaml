regroup:
  _target_: samsara_torch.moves.Regroup
  rate: 0.3
