# @package _global_
# The paper's analytic target: a Poisson number of points from three Gaussians.
defaults:
  - /species: point

model:
  _target_: samsara_torch.models.analytic.build

chains: 1024
storage:
  thin: 10
