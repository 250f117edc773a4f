# @package _global_
# learned_prior, stage 3: the forecasts for a lattice, at the depths where channels stop.
defaults:
  - _narrowband
  - override /model: learned_prior

name: prior_forecasts
seed: 5
init: ??? # the model.pt of prior_final
freeze: layers
learning_rate: 0.002
trainer:
  max_steps: 6000
