niw_beta:
  _target_: samsara_torch.moves.NIWBetaBirth
  rate: 1.0
