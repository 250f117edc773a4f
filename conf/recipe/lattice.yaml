# @package _global_
# Half of learned_prior: the weights for a lattice, which serve paths that have only a direction.
defaults:
  - _prior
  - override /model: learned_prior

name: lattice
seed: 1
trainer: {max_steps: 16000}
noise_weight: 1
validation: {pilots: [40, 50, 70], snr_db: 32, channels: 64}
layers: [[3, 9], [4, 11], [4, 11], [4, 11], [4, 11], [4, 11], [10, 18]]
snr_db: [[-20, 8], [-8, 22], [5, 35], [25, 60]]
observations: [1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2, 2, 4, 8, 24, 150]
# Two entries of the mix have names, so that later stages can change them.
fig6: # the paper's scenario
  weight: 4
  batch_size: 8
  pilots: [34, 85]
  snr_db: [18, 37]
  pilot_kind: gaussian
  observations: 1
  known_noise: 0.1
aliases: # every second antenna, which only the forecasts can learn from
  weight: 0
  batch_size: 20
  pilots: [0.5, 0.5]
  pilot_kind: decimated
  array: [{_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [12, 80]}]
  channel: [{_target_: unfolded_sbl.channels.VariedClusters}, {_target_: unfolded_sbl.channels.VariedScenes, paths: 6}]
mix:
  - weight: 2.4 # small arrays
    batch_size: 36
    pilots: [0.25, 1.6]
    layers: [[3, 14], [3, 14], [12, 24]]
    array: &small
      - &ula {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [4, 28], dual: 0.1}
      - *ula
      - &panel {<<: *ula, kind: panel, antennas: [4, 32], spacing: [0.42, 0.62], dual: 0.15}
      - {<<: *ula, kind: circular, antennas: [4, 20], spacing: [0.3, 0.55]}
    channel: &varied
      - &clusters {_target_: unfolded_sbl.channels.VariedClusters}
      - *clusters
      - {<<: *clusters, density: 2}
      - &few {_target_: unfolded_sbl.channels.VariedScenes, paths: 6}
      - {<<: *few, paths: 12}
      - {<<: *few, paths: 100, diffuse: 0.5}
      - &groups {_target_: unfolded_sbl.channels.Clustered, clusters: 9, paths: 12, sector_deg: 75, spread_deg: 30, elevation_deg: 55}
  - weight: 3.8 # middling ones
    batch_size: 12
    pilots: [0.1, 0.9]
    array: &middling
      - &line {<<: *ula, antennas: [20, 80]}
      - {<<: *line, spacing: [0.25, 0.6]}
      - {<<: *line, kind: irregular, spacing: [0.3, 0.9], dual: 0}
      - &plane {<<: *panel, antennas: [32, 100], dual: 0.25}
      - *plane
      - {<<: *ula, kind: circular, antennas: [20, 56], spacing: [0.35, 0.55], dual: 0}
      - {<<: *ula, kind: scattered, antennas: [12, 56], spacing: [0.4, 0.9], dual: 0}
    channel: *varied
  - weight: 0.4 # not calibrated
    batch_size: 12
    pilots: [0.2, 1.0]
    hardware: {gain_db: 0.7, phase_deg: 8}
    array: [*ula, *line, *plane]
    channel: *varied
  - weight: 0.8 # so noisy that a channel stops at once
    batch_size: 32
    pilots: [0.2, 1.2]
    snr_db: [-22, 2]
    layers: [2, 5]
    array: [*ula, *panel, *line, *plane]
    channel: *varied
  - weight: 2.4 # long lines, often with few paths
    batch_size: 8
    pilots: [16, 76]
    pilot_kind: &plain [gaussian, gaussian, gaussian, signs, dft, selection]
    observations: 1
    array: &long {<<: *ula, antennas: [72, 300], spacing: [0.4, 0.6], dual: 0}
    channel: &sparse [*few, {<<: *few, paths: 12}, {<<: *groups, clusters: 4, paths: 1}, *clusters, *clusters]
  - weight: 0.5 # very large arrays
    batch_size: 2
    pilots: [24, 80]
    layers: [6, 12]
    pilot_kind: *plain
    observations: 1
    array: [{<<: *long, antennas: [300, 1024]}, {<<: *panel, antennas: [100, 1024], dual: 0}]
    channel: *sparse
  - ${fig6}
  - ${aliases}
  - weight: 1.2 # the scenario of Fig. 8, and smaller
    batch_size: 5
    pilots: [0.2, 0.55]
    snr_db: [12, 40]
    pilot_kind: gaussian
    observations: 1
    known_noise: 0.1
    array: [&fig8 {_target_: unfolded_sbl.arrays.panel, columns: 20, rows: 10}, *fig8, *plane]
    channel: {_target_: unfolded_sbl.channels.UrbanMacro, pool: 4096}
