# The moves of the galaxy experiment. Telescope does nearly all the work.
defaults:
  - telescope
  - galaxy_gibbs
  - split_merge
  - _self_

telescope:
  rate: 12.0
split_merge:
  rate: 0.2
