fisher:
  _target_: samsara_torch.moves.FisherMutation
  rate: 2.0
