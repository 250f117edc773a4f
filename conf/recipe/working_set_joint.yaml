# @package _global_
# working_set, trained on with the joint step, which costs more and is of use only once the rest works.
defaults:
  - working_set
  - _self_

name: working_set_joint
seed: 2
init: learned_prior
model: {grid_step: {joint: 24}, grid_points: 192}
learning_rate: 0.003
