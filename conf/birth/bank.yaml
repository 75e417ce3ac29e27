bank:
  _target_: samsara_torch.moves.BankBirth
  rate: 1.0
  prior_share: 0.1
