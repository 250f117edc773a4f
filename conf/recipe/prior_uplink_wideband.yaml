# @package _global_
# learned_prior_uplink, stage 2: the weights for a working set. Those for a lattice pass through unchanged.
defaults:
  - _wideband
  - override /model: learned_prior

name: prior_uplink_wideband
seed: 3
model: {uplink: true}
init: learned_prior # or the model.pt of prior_uplink
learning_rate: 0.0015
uplink: {frequency_ratio: [0.91, 0.97, 1, 1.08], snr_offset_db: [-35, -28, -20, -12, 0]}
layers: [5, 9] # an uplink shows many more paths, so each layer costs several times as much
trainer:
  max_steps: 1000
