# @package _global_
# AMP-SBL's setting: a line of 32 over 4 GHz at 28 GHz, where beams squint by 7%.
defaults:
  - _wideband
  - override /channel: laplacian
  - _self_

name: squint
array: {antennas: 32, spacing: 0.5, frequency: 28.0e+9}
ofdm: {subcarriers: 32, spacing: 125.0e+6}
pilots: 16
pilot_kind: hybrid
