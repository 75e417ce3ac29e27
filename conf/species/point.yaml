point:
  _target_: samsara_torch.Species
  name: point
  parameters:
    theta_1: [-5, 4]
    theta_2: [-8, 4]
  count:
    _target_: samsara_torch.PoissonCount
    mean: 5
    minimum: 0
    maximum: null
