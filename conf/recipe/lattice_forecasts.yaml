# @package _global_
# The forecasts of lattice_hard alone, now that its layers no longer change under them.
defaults:
  - lattice
  - _self_

name: lattice_forecasts
seed: 4
trainer: {max_steps: 3500}
init: learned_prior
freeze: layers
learning_rate: 0.003
loss: unfolded_sbl.training.loss.linear_loss # it bears only on how far a doubtful estimate is shrunk
inner_weight: 0
caution: 0
fig6: {pilots: [39, 80], layers: [2, 17]}
aliases: {weight: 1.2}
