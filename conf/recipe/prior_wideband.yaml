# @package _global_
# learned_prior, stage 4: the weights for a working set. Those for a lattice pass through unchanged.
defaults:
  - _wideband
  - override /model: learned_prior

name: prior_wideband
seed: 1
init: null # the model.pt of prior_forecasts
learning_rate: 0.003
trainer:
  max_steps: 10000
