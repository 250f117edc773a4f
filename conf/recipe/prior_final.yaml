# @package _global_
# Trains the weights for a lattice on from `init`, at a low rate. No shipped network needs it.
defaults:
  - _narrowband
  - override /model: learned_prior

name: prior_final
seed: 4
init: ??? # a model.pt
learning_rate: 0.001
trainer:
  max_steps: 1000
