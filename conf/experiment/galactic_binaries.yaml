# @package _global_
# Galactic binaries in a band of LISA's A and E channels: simulated, or data.path
# (frequency,a_real,a_imag,e_real,e_imag and optionally psd). Needs the extra "lisa".
model:
  _target_: samsara_torch.models.galactic_binaries.build
  # Of the simulated data; null is 20 sources in 512 bins from 0.005 Hz, for 1 year, with seed 0.
  injection: {sources: null, frequency: null, bins: null, years: null, seed: null}
  snr: [5, 200]   # the amplitude's log-uniform prior, as the SNR of a typical orientation
  window: null    # bins of one waveform; null follows from the band
  start: 0        # of the data, in seconds on the orbits' clock
  tdi2: false     # second-generation TDI, instead of 1.5

run:
  target_ess: 200
  max_seconds: 1200
