galaxy_gibbs:
  _target_: samsara_torch.models.galaxy.Gibbs
  rate: 1.0
