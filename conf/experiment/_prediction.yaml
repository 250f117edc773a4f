# @package _global_
# What the experiments on prediction share: a raw estimate on 48 tones, 16 times, 0.5 ms apart.
defaults:
  - _wideband
  - _self_

estimators: [held, prony, lmmse, nomp, offgrid, learned_prior, oracle]
ofdm: {subcarriers: 48, spacing: 180.0e+3, squint: false}
motion: {soundings: 16, interval: 0.0005}
pilot_kind: identity
pilots: ${array.antennas}
snr_db: 10
trials: 32
training_channels: 500
