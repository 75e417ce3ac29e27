learned:
  _target_: samsara_torch.moves.LearnedBirth
  rate: 1.0
  components: 12
  prior_share: 0.1
