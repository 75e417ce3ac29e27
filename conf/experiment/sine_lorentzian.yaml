# @package _global_
# The paper's overlapping signals: chirping sines and Lorentzians, or data.path (time,value).
defaults:
  - /species: [sine, lor]

model:
  _target_: samsara_torch.models.sine_lorentzian.build
  # Of the simulated data; null is seed 0, 15 sines and 5 Lorentzians, with noise.
  injection: {seed: null, sines: null, lorentzians: null, noise: null}

run:
  target_ess: 400
