mode_jump:
  _target_: samsara_torch.moves.ModeJump
  rate: 0.3
