# @package _global_
# learned_prior_uplink, trained on with the uplink as a second link.
defaults:
  - override /model: learned_prior_uplink

name: prior_uplink
seed: 3
init: learned_prior_uplink
snr_db: [-12, 32]
pilot_kind: [gaussian, gaussian, gaussian, qpsk, qpsk, dft]
observations: [1, 1, 1, 1, 1, 1, 2, 4]
pilots: [0.1, 0.7]
inner_weight: 0.2
learning_rate: 0.005
mix:
  - weight: 2
    batch_size: 12
    array: &ula {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [14, 56]}
    channel: &varied {_target_: unfolded_sbl.channels.VariedClusters}
  - {weight: 1, batch_size: 12, array: *ula, channel: *varied, uplink: {snr_offset_db: -20, frequency_ratio: 0.97}}
  - {weight: 0.5, batch_size: 12, array: *ula, channel: *varied, uplink: {snr_offset_db: 6, frequency_ratio: 1.08}}
  - weight: 0.5
    batch_size: 10
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: irregular, antennas: [16, 48], spacing: [0.3, 0.9]}
    channel: *varied
    uplink: {snr_offset_db: -8}
  - weight: 1
    batch_size: 12
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [14, 48]}
    channel: &rich {clusters: 9, paths: 12, sector_deg: 75, spread_deg: 30, elevation_deg: 55}
  - weight: 1 # the scenario of Fig. 6
    batch_size: 4
    pilots: [28, 80]
    snr_db: [-4, 16]
    pilot_kind: gaussian
    observations: 1
  - weight: 2
    batch_size: 8
    array: &panel {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [14, 64]}
    channel: *varied
  - {weight: 0.8, batch_size: 8, array: *panel, channel: *varied, uplink: {snr_offset_db: -17, frequency_ratio: 1.05}}
  - {weight: 0.4, batch_size: 6, array: *panel, channel: {_target_: unfolded_sbl.channels.UrbanMacro, pool: 4096}}
  - {weight: 0.5, batch_size: 8, array: *panel, channel: *rich}
  - weight: 0.5
    batch_size: 6
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: circular, antennas: [16, 40], spacing: [0.3, 0.55]}
    channel: *varied
  - weight: 0.5
    batch_size: 6
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: scattered, antennas: [16, 40], spacing: [0.4, 0.9]}
    channel: *varied
validation:
  pilots: [30, 50, 80]
  channels: 32
  every: 500
trainer:
  max_steps: 1000
