# @package _global_
# learned_prior, stage 2 of 4: the weights for planar arrays. Those for linear arrays pass through unchanged.
defaults:
  - _prior
  - override /model: learned_prior
  - override /array: panel
  - override /channel: uma

name: prior_planar
seed: 2
init: ??? # the model.pt of prior_linear
channel: {pool: 4096}
inner_weight: 0.2
learning_rate: 0.006
mix:
  - weight: 4
    batch_size: 14
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [16, 90], spacing: [0.42, 0.62]}
    channel: &varied {_target_: unfolded_sbl.channels.VariedClusters}
  - weight: 1.2
    batch_size: 8
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: circular, antennas: [16, 48], spacing: [0.3, 0.55]}
    channel: *varied
  - weight: 1.2
    batch_size: 8
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: scattered, antennas: [16, 56], spacing: [0.4, 0.9]}
    channel: *varied
  - weight: 1.5
    batch_size: 8
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [48, 128]}
  - weight: 0.4
    batch_size: 6
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [48, 160]}
    channel: {orientation: level}
  - weight: 1.3 # the scenario of Fig. 8
    batch_size: 4
    pilots: [50, 110]
    snr_db: [-2, 20]
    pilot_kind: gaussian
    observations: 1
validation:
  pilots: [60, 80, 100]
  channels: 32
  every: 500
trainer:
  max_steps: 2500
