scan:
  _target_: samsara_torch.moves.ScanBirth
  rate: 1.0
  prior_share: 0.1
