# @package _global_
# The scenarios on which the weights for a lattice train. Each takes about a quarter of a second.
defaults:
  - _prior

observations: [1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2, 2, 4, 8, 24, 150]
mix:
  - weight: 1.3
    batch_size: 48
    pilots: [0.25, 1.4]
    layers: [6, 18]
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [4, 24], dual: 0.1}
    channel: &varied
      - {_target_: unfolded_sbl.channels.VariedClusters}
      - {_target_: unfolded_sbl.channels.VariedClusters}
      - {_target_: unfolded_sbl.channels.VariedClusters, density: 2}
      - {_target_: unfolded_sbl.channels.VariedScenes, paths: 6}
      - {_target_: unfolded_sbl.channels.VariedScenes, paths: 12}
      - {_target_: unfolded_sbl.channels.VariedScenes, paths: 100}
      - {_target_: unfolded_sbl.channels.Clustered, clusters: 9, paths: 12, sector_deg: 75, spread_deg: 30, elevation_deg: 55}
  - weight: 1.9
    batch_size: 20
    pilots: [0.1, 0.9]
    array:
      - {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [20, 72], dual: 0.1}
      - {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [20, 72], spacing: [0.25, 0.6]}
      - {_target_: unfolded_sbl.channels.RandomArray, kind: irregular, antennas: [16, 64], spacing: [0.3, 0.9]}
    channel: *varied
  - weight: 0.9
    batch_size: 6
    pilots: [0.03, 0.5]
    pilot_kind: [gaussian, gaussian, signs, dft, selection]
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [72, 280], spacing: [0.35, 0.6]}
    channel: *varied
  - weight: 0.55
    batch_size: 3
    pilots: [24, 100]
    layers: [8, 16]
    pilot_kind: [gaussian, gaussian, gaussian, signs, dft, selection]
    observations: 1
    array:
      - {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [300, 1024]}
      - {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [200, 1024]}
    channel:
      - {_target_: unfolded_sbl.channels.VariedScenes, paths: 6}
      - {_target_: unfolded_sbl.channels.VariedScenes, paths: 12}
      - {_target_: unfolded_sbl.channels.VariedScenes, paths: 12}
      - {_target_: unfolded_sbl.channels.VariedClusters}
  - weight: 1.8 # few paths in noise, where the sizes alone would suggest the clusters of Fig. 6
    batch_size: 8
    pilots: [20, 72]
    snr_db: [[-8, 8], [-4, 16]]
    known_noise: 0.1
    pilot_kind: [gaussian, gaussian, gaussian, signs, dft]
    observations: 1
    array:
      - &long {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [80, 320], spacing: [0.42, 0.6]}
      - *long
      - *long
      - {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [80, 220]}
    channel:
      - {_target_: unfolded_sbl.channels.VariedScenes, paths: 4}
      - {_target_: unfolded_sbl.channels.VariedScenes, paths: 8}
      - {_target_: unfolded_sbl.channels.Clustered, clusters: 4, paths: 1, sector_deg: 70, elevation_deg: 30}
      - {_target_: unfolded_sbl.channels.VariedClusters}
  - weight: 0.25 # pilots that alias
    batch_size: 20
    pilots: [0.5, 0.5]
    pilot_kind: decimated
    array:
      - {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [12, 80]}
      - {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [12, 80], spacing: [0.5, 0.5]}
      - {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [16, 64]}
    channel: *varied
  - weight: 0.1
    batch_size: 3
    pilots: [0.6, 1.1]
    observations: 1
    array:
      - {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [80, 220]}
      - {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [80, 160]}
    channel: *varied
  - weight: 0.15
    batch_size: 24
    pilots: [1.5, 5.0]
    pilot_kind: [gaussian, qpsk, identity]
    array:
      - {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [4, 32]}
      - {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [4, 32]}
    channel: *varied
  - weight: 3.6 # the scenario of Fig. 6
    batch_size: 8
    pilots: [34, 85]
    snr_db: [18, 37]
    layers: [5, 14]
    pilot_kind: gaussian
    observations: 1
    known_noise: 0.1
  - weight: 1
    batch_size: 28
    pilots: [0.25, 1.3]
    layers: [6, 16]
    array:
      - {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [4, 32], spacing: [0.42, 0.62], dual: 0.15}
      - {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [12, 32], spacing: [0.42, 0.62]}
      - {_target_: unfolded_sbl.channels.RandomArray, kind: circular, antennas: [4, 20], spacing: [0.3, 0.55]}
    channel: *varied
  - weight: 1.3
    batch_size: 10
    pilots: [0.12, 0.8]
    array: &panels
      {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [32, 100], spacing: [0.42, 0.62], dual: 0.25}
    channel: *varied
  - weight: 0.6
    batch_size: 6
    pilots: [0.2, 0.8]
    array:
      - {_target_: unfolded_sbl.channels.RandomArray, kind: circular, antennas: [20, 66], spacing: [0.35, 0.55]}
      - {_target_: unfolded_sbl.channels.RandomArray, kind: scattered, antennas: [12, 64], spacing: [0.4, 0.9]}
    channel: *varied
  - weight: 0.5
    batch_size: 10
    pilots: [0.15, 0.8]
    array: *panels
    channel:
      - &uma {_target_: unfolded_sbl.channels.UrbanMacro, pool: 4096}
      - *uma
      - {_target_: unfolded_sbl.channels.UrbanMacro, pool: 4096, orientation: level}
  - weight: 0.9 # the scenario of Fig. 8
    batch_size: 4
    pilots: [40, 100]
    snr_db: [20, 40]
    pilot_kind: gaussian
    observations: 1
    known_noise: 0.1
    array: {_target_: unfolded_sbl.arrays.panel, columns: 20, rows: 10}
    channel: *uma
