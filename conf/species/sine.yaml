sine:
  _target_: samsara_torch.Species
  name: sine
  parameters:
    log_amplitude: [-54.5, -52.5]
    log_frequency: [-10.41431317630212, -6.907755278982137]   # 3e-5 to 1e-3 Hz
    log_frequency_derivative: [-29.933606208922594, -27.631021115928547]   # 1e-13 to 1e-12 Hz/s
    phase: [0, 6.283185307179586]
  periodic: [phase]
  count:
    _target_: samsara_torch.FlatCount
    minimum: 0
    maximum: null
