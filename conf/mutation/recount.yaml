recount:
  _target_: samsara_torch.moves.Recount
  rate: 1.0
