band_turnover:
  _target_: samsara_torch.moves.BandTurnover
  rate: 0.3
  visits: 3   # to a band that needs them all, in one event
  steps: 40   # in each
