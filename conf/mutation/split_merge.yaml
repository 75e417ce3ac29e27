split_merge:
  _target_: samsara_torch.moves.SplitMerge
  rate: 0.2
  amplitude: null   # null is a mixture's weight, or the template's amplitude
