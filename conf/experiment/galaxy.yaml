# @package _global_
# Richardson & Green's (1997) mixture, on the galaxy velocities or any one-column data.path.
defaults:
  - override /mutation: galaxy

model:
  _target_: samsara_torch.models.galaxy.build

chains: 128
run:
  target_ess: 4000
