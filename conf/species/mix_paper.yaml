mix:
  _target_: samsara_torch.models.gmm.components
  _partial_: true
  kappa: 0.2
  nu: null
  concentration: 1/k
  count:
    _target_: samsara_torch.FlatCount
    minimum: 1
    maximum: 20
