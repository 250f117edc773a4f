# @package _global_
# Ray-traced users in a city at an 8 × 8 panel, with two beams of its own on each of 273 subcarriers.
defaults:
  - _wideband
  - override /array: panel
  - override /channel: rays
  - _self_

name: city
array: {columns: 8, rows: 8, frequency: 3.5e+9}
channel:
  path: ${oc.env:SBL_DATA,../shared/data}/munich/rays.npz
  split: [0.5, 0, 0.5]
training_channels: 141
ofdm: {subcarriers: 273, spacing: 360.0e+3, vary_pilots: true}
pilots: 2
models:
  nomp: {oversampling: 2}
