# @package _global_
# Cui and Dai's setting: six spherical waves at a line of 256, at 100 GHz. Sweep it with -m channel.distance=5,10,100.
defaults:
  - _wideband
  - override /channel: spherical
  - _self_

name: near_field
array: {antennas: 256, spacing: 0.5, frequency: 100.0e+9}
ofdm: {subcarriers: 4, spacing: 25.0e+6}
pilots: 128
pilot_kind: signs
