# @package _global_
# The city's panel and beams in a ray-traced office: 64 subcarriers over 1 GHz, at 60 GHz.
defaults:
  - city
  - _self_

name: office
array: {frequency: 60.0e+9}
channel:
  path: ${oc.env:SBL_DATA,../shared/data}/office/rays.npz
training_channels: 109
ofdm: {subcarriers: 64, spacing: 15.625e+6}
