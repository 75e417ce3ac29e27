# @package _global_
# Keplerian orbits, in data.path (time,velocity,error and optionally instrument) or an example.
# Null is chosen from the data, and the run prints it. See docs/experiments.md.
model:
  _target_: samsara_torch.models.planets.build
  range: null
  count: 1
  period: null
  amplitude: null
  eccentricity: null
  background: 1
  knots: null
  noise: auto
  sigma: null
  indicators: true
  star_mass: 1
  time_unit: null
  velocity_unit: null

data:
  labels: true
run:
  target_ess: 400
