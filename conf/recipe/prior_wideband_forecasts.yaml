# @package _global_
# learned_prior, stage 3: the forecasts for a working set.
defaults:
  - _wideband
  - override /model: learned_prior

name: prior_wideband_forecasts
seed: 3
init: ??? # the model.pt of prior_wideband
freeze: layers
learning_rate: 0.003
trainer:
  max_steps: 700
