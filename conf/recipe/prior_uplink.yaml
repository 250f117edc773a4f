# @package _global_
# learned_prior_uplink, stage 1: the lattice weights of learned_prior, trained on with the uplink as a second link.
defaults:
  - _prior
  - override /model: learned_prior_uplink

name: prior_uplink
seed: 3
init: learned_prior
learning_rate: 0.002
noise_weight: 1
observations: [1, 1, 1, 1, 1, 1, 1, 1, 2, 4, 24]
uplink: {frequency_ratio: [0.91, 0.91, 0.97, 1, 1.08], snr_offset_db: [-30, -22, -16, -10, 0]}
mix:
  - weight: 1.3
    batch_size: 32
    pilots: [0.15, 1.2]
    layers: [6, 16]
    array:
      - {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [4, 24], dual: 0.1}
      - {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [4, 24], dual: 0.15}
    channel: &varied
      - {_target_: unfolded_sbl.channels.VariedClusters}
      - {_target_: unfolded_sbl.channels.VariedClusters}
      - {_target_: unfolded_sbl.channels.VariedClusters, density: 2}
      - {_target_: unfolded_sbl.channels.VariedScenes, paths: 6}
      - {_target_: unfolded_sbl.channels.VariedScenes, paths: 12}
      - {_target_: unfolded_sbl.channels.Clustered, clusters: 9, paths: 12, sector_deg: 75, spread_deg: 30, elevation_deg: 55}
  - weight: 1.5
    batch_size: 14
    pilots: [0.08, 0.8]
    array:
      - {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [20, 72], dual: 0.1}
      - {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [20, 72], spacing: [0.25, 0.6]}
      - {_target_: unfolded_sbl.channels.RandomArray, kind: irregular, antennas: [16, 56], spacing: [0.3, 0.9]}
    channel: *varied
  - weight: 0.25
    batch_size: 3
    pilots: [0.04, 0.4]
    pilot_kind: [gaussian, gaussian, signs, dft, selection]
    observations: 1
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [72, 280], spacing: [0.35, 0.6]}
    channel: *varied
  - weight: 2.2 # the scenario of Fig. 6
    batch_size: 6
    pilots: [26, 80]
    snr_reference: paper
    snr_db: [-4, 15]
    layers: [5, 14]
    pilot_kind: gaussian
    observations: 1
    known_noise: 0.1
    uplink: {frequency_ratio: 0.9124423963133641, snr_offset_db: 0}
  - weight: 1.2
    batch_size: 8
    pilots: [0.1, 0.8]
    array:
      - &panels {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [24, 72], spacing: [0.42, 0.62], dual: 0.2}
      - *panels
      - {_target_: unfolded_sbl.channels.RandomArray, kind: circular, antennas: [8, 36], spacing: [0.3, 0.55]}
      - {_target_: unfolded_sbl.channels.RandomArray, kind: scattered, antennas: [12, 40], spacing: [0.4, 0.9]}
    channel: *varied
  - weight: 0.5
    batch_size: 4
    pilots: [0.1, 0.6]
    observations: 1
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [32, 130], spacing: [0.42, 0.62]}
    channel: {_target_: unfolded_sbl.channels.UrbanMacro, pool: 4096}
trainer:
  max_steps: 5000
