# @package _global_
# Half of learned_prior_uplink: the weights of lattice_hard, trained on with lattice's mix and the uplink as a second link.
defaults:
  - lattice
  - _self_

name: lattice_uplink
seed: 3
trainer: {max_steps: 3000}
init: learned_prior
model: {uplink: true}
learning_rate: 0.002
uplink: {frequency_ratio: [0.91, 0.91, 0.97, 1, 1.08], snr_offset_db: [-30, -22, -16, -10, 0]}
