# @package _global_
# Changes of level, slope or spread, in data.path (x,y and optionally error) or an example.
# Null is chosen from the data, and the run prints it. See docs/experiments.md.
model:
  _target_: samsara_torch.models.changes.build
  range: null
  shape: null
  count: 1
  position: null
  level: null
  jump: null
  noise: null
  sigma: null

run:
  target_ess: 400
