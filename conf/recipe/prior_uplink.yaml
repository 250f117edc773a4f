# @package _global_
# learned_prior_uplink, trained on from learned_prior.
defaults:
  - _narrowband
  - override /model: learned_prior_uplink

name: prior_uplink
seed: 3
init: ???
learning_rate: 0.002
trainer:
  max_steps: 1000
