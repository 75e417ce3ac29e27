# @package _global_
# Narrow, partly overlapping lines in a complex spectrum: 1,000 of them in 2^18 bins.
model:
  _target_: samsara_torch.models.crowded.build
  sources: 1000   # the spectrum's length follows, at equal density
  seed: 0         # of the simulated data

run:
  target_ess: 200
warmup:
  max_generations: 10000
