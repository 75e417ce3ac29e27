joint_sweep:
  _target_: samsara_torch.moves.JointSweep
  rate: 0.6
