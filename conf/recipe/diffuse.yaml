# @package _global_
# learned_prior, adapted to the channel of experiment=diffuse, as the autoencoder that it is compared with was.
defaults:
  - override /model: learned_prior
  - override /channel: diffuse
  - _self_

name: diffuse
init: learned_prior
array: {antennas: 128, spacing: 0.5}
channel: {gain_db: -15.0515}
pilots: [32, 32]
pilot_kind: phases
snr_db: [-2, 22]
known_noise: 1
layers: [5, 12]
caution: 1
learning_rate: 0.001
trainer: {max_steps: 1000}
validation: {pilots: [32], channels: 128, every: 250}
