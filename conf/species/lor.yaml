lor:
  _target_: samsara_torch.Species
  name: lor
  parameters:
    amplitude: [1.0e-22, 1.0e-20]
    width: [1.0e+4, 2.0e+4]
    center: [0, 3155760]   # a tenth of a year
  count:
    _target_: samsara_torch.FlatCount
    minimum: 0
    maximum: null
