# @package _global_
# A Gaussian mixture, on the paper's simulated points or on data.path.
defaults:
  - /species: mix

model:
  _target_: samsara_torch.models.gmm.build
  robust: true   # allow for outliers, codes for missing data, rounding and many columns
