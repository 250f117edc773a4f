# @package _global_
# learned_prior, stage 1: the weights for a lattice.
defaults:
  - _narrowband
  - override /model: learned_prior

name: prior_lattice
seed: 1
learning_rate: 0.004
trainer:
  max_steps: 16000
