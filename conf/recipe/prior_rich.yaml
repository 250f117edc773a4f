# @package _global_
# learned_prior, stage 3 of 4: both geometries at a low rate, adding channels too rich to be sparse.
defaults:
  - _prior
  - override /model: learned_prior

name: prior_rich
seed: 4
init: ??? # the model.pt of prior_planar
inner_weight: 0.1
learning_rate: 0.0015
mix:
  - weight: 1.3
    batch_size: 20
    array: &ula {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [14, 48], spacing: [0.35, 0.6]}
    channel: &varied {_target_: unfolded_sbl.channels.VariedClusters, density: 2}
  - weight: 1.3
    batch_size: 20
    array: *ula
    channel: &rich {clusters: 9, paths: 12, sector_deg: 75, spread_deg: 30, elevation_deg: 55}
  - weight: 2.2 # the scenario of Fig. 6
    batch_size: 8
    pilots: [36, 90]
    snr_db: [-3, 14]
    pilot_kind: gaussian
    observations: 1
  - weight: 1
    batch_size: 12
    array: &panel {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [14, 72]}
    channel: *varied
  - {weight: 0.3, batch_size: 8, array: *panel, channel: *rich}
  - weight: 0.9
    batch_size: 5
    array: &ring {_target_: unfolded_sbl.channels.RandomArray, kind: circular, antennas: [28, 68], spacing: [0.4, 0.55]}
    channel: *rich
  - {weight: 0.4, batch_size: 5, array: *ring, channel: *varied}
  - weight: 0.3
    batch_size: 6
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: scattered, antennas: [16, 56], spacing: [0.4, 0.9]}
    channel: *varied
  - weight: 0.9 # the scenario of Fig. 8
    batch_size: 4
    array: {_target_: unfolded_sbl.arrays.panel, columns: 20, rows: 10}
    channel: {_target_: unfolded_sbl.channels.UrbanMacro, pool: 4096}
    pilots: [60, 105]
    snr_db: [-2, 20]
    pilot_kind: gaussian
    observations: 1
validation:
  pilots: [40, 50, 60, 80]
  channels: 128
  every: 1000
trainer:
  max_steps: 1000
