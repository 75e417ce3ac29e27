# @package _global_
# As gmm, with the paper's priors, under which p(k) levels off instead of falling.
defaults:
  - /species: mix_paper

model:
  _target_: samsara_torch.models.gmm.build
  robust: false   # the paper's model, whatever the data
