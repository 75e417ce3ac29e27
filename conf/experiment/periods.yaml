# @package _global_
# Sinusoids on a trend, in data.path (time,value and optionally error) or an example.
# Null is chosen from the data, and the run prints it. See docs/experiments.md.
model:
  _target_: samsara_torch.models.periods.build
  range: null
  count: 1
  period: null
  amplitude: null
  background: 1
  knots: null
  noise: auto
  sigma: null

run:
  target_ess: 400
