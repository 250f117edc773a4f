# @package _global_
# A raw estimate of four uncorrelated antennas on every second tone of 24 resource blocks. Sweep channel.model=A,C.
defaults:
  - _wideband
  - override /channel: tdl
  - _self_

name: tdl
array: {antennas: 4, frequency: 3.5e+9}
estimators: [ls, lmmse, delay_profile, nomp, offgrid, learned_prior, oracle]
ofdm: {subcarriers: 288, spacing: 30.0e+3, comb: 2, squint: false}
pilot_kind: identity
pilots: 4
snr_db: [0, 10, 20]
