# @package _global_
# learned_prior, stage 4 of 4: the weights for linear arrays again, with more of the clustered channels.
defaults:
  - _prior
  - override /model: learned_prior

name: prior_final
seed: 5
init: ??? # the model.pt of prior_rich
inner_weight: 0.0
learning_rate: 0.0015
mix:
  - weight: 1.3
    batch_size: 20
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [14, 64], spacing: [0.25, 0.6]}
    channel: {_target_: unfolded_sbl.channels.VariedClusters, density: 2}
  - weight: 0.7
    batch_size: 20
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [14, 48], spacing: [0.35, 0.6]}
    channel: {clusters: 9, paths: 12, sector_deg: 75, spread_deg: 30, elevation_deg: 55}
  - weight: 5 # the scenario of Fig. 6
    batch_size: 10
    pilots: [36, 95]
    snr_db: [-2, 14]
    pilot_kind: gaussian
    observations: 1
validation:
  pilots: [40, 50, 60, 80]
  channels: 128
  every: 2200
trainer:
  max_steps: 2200
