# @package _global_
# Peaks on a smooth background, in data.path (x,y and optionally error) or an example.
# Null is chosen from the data, and the run prints it. See docs/experiments.md.
model:
  _target_: samsara_torch.models.spectrum.build
  range: null
  shape: skewed
  dips: null
  count: 1
  center: null
  height: null
  width: null
  background: 3
  knots: null
  noise: null
  sigma: null

run:
  target_ess: 400
