# @package _global_
# learned_prior, stage 4: the forecasts for a lattice.
defaults:
  - _narrowband
  - override /model: learned_prior

name: prior_final
seed: 4
init: ??? # the model.pt of prior_wideband_forecasts
freeze: layers
learning_rate: 0.012
trainer:
  max_steps: 750
