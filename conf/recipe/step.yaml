# @package _global_
# The shipped learned_step.
defaults:
  - override /model: learned_step

name: step
seed: 1
snr_db: [-2, 22]
learning_rate: 0.005
channel_clipping: 1.5
mix:
  - {weight: 3, batch_size: 6, pilots: [55, 100]} # the scenario of Fig. 6
  - weight: 2 # the same at a third of the size, which costs far less
    batch_size: 16
    pilots: [0.3, 0.75]
    array: {antennas: 48}
    channel: {paths: 3}
  - weight: 1
    batch_size: 12
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: ula, antennas: [24, 80]}
    channel: &varied {_target_: unfolded_sbl.channels.VariedClusters}
  - weight: 1.3
    batch_size: 6
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [48, 128]}
    channel: {_target_: unfolded_sbl.channels.UrbanMacro, pool: 4096}
  - weight: 0.7
    batch_size: 8
    array: {_target_: unfolded_sbl.channels.RandomArray, kind: panel, antennas: [24, 80]}
    channel: *varied
validation:
  pilots: [50, 70, 100]
  channels: 64
  every: 260
trainer:
  max_steps: 1300
