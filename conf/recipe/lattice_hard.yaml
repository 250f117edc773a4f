# @package _global_
# lattice, trained on with more weight where the pilots only just suffice: a few lost channels set the mean there.
defaults:
  - lattice
  - _self_

name: lattice_hard
seed: 2
trainer: {max_steps: 9000}
init: learned_prior
learning_rate: 0.003
fig6: {weight: 9, pilots: [39, 66], layers: [[5, 11], [9, 17]]}
