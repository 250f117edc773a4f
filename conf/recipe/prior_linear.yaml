# @package _global_
# learned_prior, stage 1 of 4: the weights for linear arrays.
defaults:
  - _prior
  - override /model: learned_prior

name: prior_linear
seed: 1
inner_weight: 0.2
learning_rate: 0.006
mix:
  - weight: 3
    batch_size: 20
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [16, 72]}
    channel: &varied {_target_: unfolded_sbl.channels.VariedClusters}
  - weight: 0.7
    batch_size: 16
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: irregular, antennas: [16, 64], spacing: [0.3, 0.9]}
    channel: *varied
  - weight: 1
    batch_size: 6
    pilots: [0.1, 0.6]
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [72, 240], spacing: [0.35, 0.6]}
    channel: *varied
  - weight: 4.5 # the scenario of Fig. 6
    batch_size: 8
    pilots: [32, 90]
    snr_db: [-4, 16]
    pilot_kind: gaussian
    observations: [1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 4]
validation:
  pilots: [40, 50, 60, 80]
  channels: 128
  every: 900
trainer:
  max_steps: 5400
