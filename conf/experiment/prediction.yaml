# @package _global_
# The channel 2 ms after 16 soundings, of ray-traced users in a city. Sweep it with -m motion.speed_kmh=30,120.
defaults:
  - _prediction
  - override /channel: rays
  - _self_

name: prediction
array: {antennas: 16, spacing: 0.5, frequency: 3.5e+9}
channel:
  path: ${oc.env:SBL_DATA,../shared/data}/munich/rays.npz
  split: [0.5, 0, 0.5]
training_channels: 141
motion: {ahead: 0.002}
