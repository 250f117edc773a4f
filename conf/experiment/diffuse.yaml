# @package _global_
# The setting of Baur's variational autoencoder: one diffuse cluster at a line of 128, under 32 pilots of random phases.
# Its published score is total error over total energy, which is pooled_nmse.
defaults:
  - override /channel: diffuse
  - _self_

name: diffuse
estimators: [offgrid, learned_prior, oracle] # the oracle has the true covariance
array: {antennas: 128, spacing: 0.5}
channel: {gain_db: -15.0515} # its pilots have a modulus of 1/√32, and ours of 1
pilots: 32
pilot_kind: phases
snr_db: [0, 10, 20]
known_noise: true # as the autoencoder is told
metrics: [pooled_nmse]
trials: 1000
