fisher:
  _target_: samsara_torch.moves.FisherMutation
  rate: 1.2
