# @package _global_
# How far the estimators are from the Cramér-Rao bound, with three paths in direction and delay.
name: bound
array: {antennas: 32}
channel: {clusters: 3, paths: 1}
ofdm: {subcarriers: 32, spacing: 240.0e+3}
snr_reference: entry
pilots: 16
snr_db: [-10, 0, 10, 20]
trials: 100
known_noise: true
estimators: [nomp, offgrid, learned_prior, crb]
metrics: [nmse, direction_rmse, delay_rmse, spectral_efficiency]
models:
  nomp: {false_alarm: 0.01}
