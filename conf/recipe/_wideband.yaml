# @package _global_
# The scenarios on which the weights for a working set train.
defaults:
  - _prior

snr_db: [[-15, 5], [-8, 15], [0, 20], [10, 54]]
mix:
  - weight: 1.6 # lines behind a few beams, with and without squint
    batch_size: 12
    pilots: [0.1, 0.7]
    layers: [6, 16]
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [4, 48], dual: 0.1}
    channel: &scenes
      - {_target_: unfolded_sbl.channels.VariedScenes, paths: 12}
      - {_target_: unfolded_sbl.channels.VariedScenes, paths: 40}
      - {_target_: unfolded_sbl.channels.VariedScenes, paths: 100}
    ofdm: {subcarriers: [8, 16, 32, 48, 96], spacing: [30.0e+3, 30.0e+3, 1.0e+6], comb: [1, 1, 1, 2]}
  - weight: 0.5 # clusters that each keep to one delay, over a very wide band
    batch_size: 8
    pilots: [0.25, 0.8]
    snr_db: [0, 20]
    pilot_kind: [gaussian, hybrid]
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [24, 40], spacing: [0.48, 0.52]}
    channel:
      - {_target_: unfolded_sbl.channels.LaplacianClusters, max_delay: 3.0e-7, delay_spread: 8.0e-10}
      - {_target_: unfolded_sbl.channels.LaplacianClusters, clusters: 5, spread_deg: 2, max_delay: 3.0e-7, delay_spread: 2.0e-9}
    ofdm: {subcarriers: [24, 32], spacing: 9.5e+6}
  - weight: 2 # planes behind beams that differ by subcarrier
    batch_size: 6
    pilots: [1, 4]
    pilot_kind: [gaussian, gaussian, signs, dft]
    snr_db: [[-5, 15], [5, 20], [5, 20], [5, 54]]
    array: &planes
      - &panels {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [16, 80], dual: 0.15}
      - {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [40, 72]}
      - {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [4, 32], dual: 0.15}
      - {_target_: unfolded_sbl.channels.RandomArray, kind: scattered, antennas: [6, 24], spacing: [0.4, 0.7]}
    channel: *scenes
    ofdm: {subcarriers: [32, 64, 100, 200], spacing: 120.0e+3, vary_pilots: true}
  - weight: 2.2 # planes with the same pilots on each subcarrier
    batch_size: 6
    pilots: [0.1, 1.0]
    pilot_kind: [gaussian, dft, selection, identity, identity, identity]
    snr_db: [[-15, -3], [-15, 5], [-8, 15], [5, 54]]
    array: *planes
    channel: *scenes
    ofdm: {subcarriers: [12, 32, 64, 128, 200], spacing: 120.0e+3}
  - weight: 1.2 # 3GPP cells
    batch_size: 4
    pilots: [0.4, 1.0]
    pilot_kind: [gaussian, identity, identity, identity]
    snr_db: [[-10, 15], [0, 28]]
    known_noise: 0.6
    layers: [6, 10]
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [8, 32], dual: 0.15}
    channel:
      - &umi {_target_: unfolded_sbl.channels.StreetCanyon, pool: 4096}
      - *umi
      - {_target_: unfolded_sbl.channels.UrbanMacro, pool: 4096}
    ofdm: {subcarriers: [48, 72, 120], spacing: [60.0e+3, 120.0e+3], squint: false}
  - weight: 0.7 # the near field
    batch_size: 10
    pilots: [0.2, 0.8]
    observations: [1, 1, 1, 4, 32]
    array: &near {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [40, 130], dual: 0.1}
    channel: &curved
      - {_target_: unfolded_sbl.channels.VariedScenes, paths: 8, min_distance: 30}
      - {_target_: unfolded_sbl.channels.VariedScenes, paths: 30, min_distance: 30}
  - weight: 0.7
    batch_size: 10
    pilots: [0.15, 0.6]
    array: *near
    channel: *curved
    ofdm: {subcarriers: [2, 4, 4, 16], spacing: 1.0e+6}
