mix:
  _target_: samsara_torch.models.gmm.components
  _partial_: true   # the prior is scaled by the data, so the model completes it
  kappa: null   # null is 0.2; in over four columns model.robust fits it, and nu
  nu: null   # null is the data's dimension plus 2
  concentration: 1
  count:
    _target_: samsara_torch.PoissonCount
    mean: 1
    minimum: 1
    maximum: null
