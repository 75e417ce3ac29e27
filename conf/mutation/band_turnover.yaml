band_turnover:
  _target_: samsara_torch.moves.BandTurnover
  rate: 0.4
  visits: 5   # to a band that needs them all, in one event
  steps: 24   # in each
