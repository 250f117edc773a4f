# @package _global_
# learned_prior, stage 2: the weights for a lattice again, now with the noise level in the loss.
defaults:
  - _narrowband
  - override /model: learned_prior

name: prior_final
seed: 4
init: ??? # the model.pt of prior_lattice
learning_rate: 0.002
noise_weight: 1
trainer:
  max_steps: 14500
