# @package _global_
# learned_prior, stage 3: the weights for a lattice again, at a lower rate.
defaults:
  - _narrowband
  - override /model: learned_prior

name: prior_final
seed: 3
init: ??? # the model.pt of prior_wideband
learning_rate: 0.002
trainer:
  max_steps: 8000
