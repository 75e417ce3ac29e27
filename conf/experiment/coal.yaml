# @package _global_
# Green's (1995) change points in the rate of coal-mining disasters; data.path holds days.
model:
  _target_: samsara_torch.models.coal.build
  window: 40907

chains: 128
run:
  target_ess: 10000
