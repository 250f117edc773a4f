# @package _global_
# Half of learned_prior: the weights for a working set, which serve paths that have more than a direction.
defaults:
  - _prior
  - override /model: learned_prior

name: working_set
seed: 1
trainer: {max_steps: 10000}
model: {grid_step: {joint: 0}, grid_points: 128} # both bound the cost of a step
layers: [[3, 8], [4, 11], [4, 11], [4, 11], [4, 11], [11, 22]]
snr_db: [[-18, 3], [-8, 15], [0, 22], [10, 35], [20, 40]]
mix:
  - weight: 1.5 # lines behind a few beams, with and without squint
    batch_size: 10
    pilots: [0.1, 0.7]
    array: &ula {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [4, 48], dual: 0.1}
    channel: &scenes
      - &few {_target_: unfolded_sbl.channels.VariedScenes, paths: 10}
      - {<<: *few, paths: 40}
      - &rich {<<: *few, paths: 160, diffuse: 0.4}
    ofdm:
      - &narrow {subcarriers: [8, 16, 32, 48, 96], spacing: 30.0e+3, comb: [1, 1, 1, 2]}
      - *narrow
      - {subcarriers: [8, 16, 32], spacing: 1.0e+6}
  - weight: 0.7 # next to no noise, which takes many layers
    batch_size: 6
    pilots: [0.3, 0.9]
    snr_db: [35, 60]
    layers: [12, 22]
    array: [&small {<<: *ula, antennas: [6, 24]}, {<<: *small, kind: panel}]
    channel: [*few, {_target_: unfolded_sbl.channels.Clustered, clusters: 4, paths: 2, sector_deg: 70, spread_deg: 8}]
    ofdm: {subcarriers: [16, 32], spacing: 400.0e+3, vary_pilots: [false, false, true], squint: false}
  - weight: 0.5 # clusters that each keep to one delay, over a very wide band
    batch_size: 8
    pilots: [0.25, 0.8]
    snr_db: [0, 20]
    pilot_kind: [gaussian, hybrid]
    array: {<<: *ula, antennas: [24, 40], spacing: [0.48, 0.52], dual: 0}
    channel:
      - &laplacian {_target_: unfolded_sbl.channels.LaplacianClusters, max_delay: 3.0e-7, delay_spread: 8.0e-10}
      - {<<: *laplacian, clusters: 5, spread_deg: 2, delay_spread: 2.0e-9}
    ofdm: {subcarriers: [24, 32], spacing: 9.5e+6}
  - weight: 0.9 # planes behind beams that differ by subcarrier
    batch_size: 5
    pilots: [1, 4]
    pilot_kind: [gaussian, gaussian, signs, dft]
    snr_db: [[-12, 15], [5, 20], [5, 40]]
    array: &planes
      - {<<: *ula, kind: panel, antennas: [24, 72], dual: 0.15}
      - &panel {<<: *ula, kind: panel, antennas: [4, 32], dual: 0.25}
      - {<<: *ula, kind: scattered, antennas: [6, 24], spacing: [0.4, 0.7], dual: 0}
    channel: *scenes
    ofdm: {subcarriers: [32, 64, 128], spacing: 120.0e+3, vary_pilots: true}
  - weight: 1.8 # planes with the same pilots throughout
    batch_size: 5
    pilots: [0.1, 1.0]
    pilot_kind: &mostly_raw [gaussian, dft, identity, identity, identity, identity]
    array: *planes
    channel:
      - *few
      - *rich
      - &umi {_target_: unfolded_sbl.channels.StreetCanyon, pool: 4096}
      - *umi
    ofdm: {subcarriers: [12, 32, 64, 128], spacing: [60.0e+3, 120.0e+3], squint: [false, false, true]}
  - weight: 0.3 # not calibrated
    batch_size: 6
    pilots: [0.3, 1.0]
    pilot_kind: *mostly_raw
    snr_db: [-5, 25]
    hardware: {gain_db: 0.7, phase_deg: 8}
    array: [*ula, *panel]
    channel: *scenes
    ofdm: {subcarriers: [16, 48], spacing: 120.0e+3, squint: false}
  - weight: 1 # the near field
    batch_size: 10
    pilots: [0.15, 0.7]
    observations: [1, 1, 1, 4]
    array: {<<: *ula, antennas: [40, 130]}
    channel: [{<<: *few, min_distance: 30}, {<<: *few, paths: 30, min_distance: 30}]
    ofdm: [null, {subcarriers: [2, 4, 4, 16], spacing: 1.0e+6}]
  - weight: 1.5 # both ends
    batch_size: 7
    pilots: [0.2, 0.9]
    pilot_kind: [gaussian, qpsk, qpsk, dft, identity]
    array: [&wide {<<: *ula, antennas: [12, 80], dual: 0}, *wide, *wide, *panel]
    user_array: [{columns: 2}, {columns: 4}, {columns: 8}, {columns: 12}, {columns: 16}, {columns: 2, rows: 2}]
    channel: &dense [*few, *rich, *rich, {<<: *few, paths: 400}, &uma {<<: *umi, _target_: unfolded_sbl.channels.UrbanMacro}]
    ofdm: [null, null, null, null, {subcarriers: 12, spacing: 240.0e+3, squint: false}]
  - &prediction
    weight: 2
    batch_size: 3
    pilots: [0.3, 1.0]
    pilot_kind: *mostly_raw
    snr_db: [[-5, 22], [5, 22], [5, 22], [15, 40]]
    array: [&short {<<: *ula, antennas: [4, 20]}, *short, *panel]
    channel: [*rich, {<<: *few, paths: 40}, {<<: *few, paths: 300}, *uma, *uma, *umi]
    motion:
      - {soundings: 6, speed_kmh: [0, 200], ahead: [0.0005, 0.001]}
      - {soundings: 10, speed_kmh: [0, 350], ahead: [-0.001, 0.0005, 0.001]}
      - {soundings: 14, speed_kmh: [5, 100], ahead: [0.001, 0.002]}
      - {soundings: 16, speed_kmh: [5, 200], ahead: [0.0005, 0.001, 0.002]}
    ofdm: [null, &band {subcarriers: [12, 24, 40], spacing: [120.0e+3, 240.0e+3], squint: false}, *band]
  - {<<: *prediction, weight: 0.3, known_geometry: false, pilot_kind: identity, pilots: 1.0}
  - weight: 2 # a slot: a few soundings, and the channel between and around them
    batch_size: 4
    pilot_kind: identity
    pilots: 1.0
    snr_db: [[-12, 10], [-2, 25], [-2, 25], [15, 45]]
    array: [{<<: *ula, antennas: [2, 16]}, {<<: *panel, antennas: [4, 24]}]
    known_geometry: [true, true, false]
    channel: [*rich, *umi, *umi, *uma, &free {<<: *rich, uncorrelated: true}, *free]
    motion:
      - {soundings: 2, speed_kmh: [0, 20], ahead: &around [-0.0006, -0.00025, 0.0001]}
      - {soundings: 2, speed_kmh: [0, 250], ahead: *around}
      - {soundings: 3, interval: 0.00025, speed_kmh: [0, 500], ahead: *around}
    ofdm: {subcarriers: [12, 48, 96, 192], spacing: [30.0e+3, 60.0e+3, 120.0e+3], squint: false}
  - weight: 1.8 # raw captures of unknown geometry
    batch_size: 12
    pilot_kind: identity
    pilots: 1.0
    known_geometry: false
    array: [{<<: *ula, antennas: [2, 6]}, {<<: *ula, antennas: [2, 6]}, *ula]
    channel: [*few, *rich, {<<: *rich, diffuse: 1}, *free, *umi]
    ofdm: {subcarriers: [32, 56, 100, 128, 256], spacing: 60.0e+3, comb: [1, 2, 2], squint: false}
