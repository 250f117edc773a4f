# @package _global_
# Ray-traced users in a city, with half-wavelength lines of 64 at the station and of 16 at the user.
defaults:
  - _wideband
  - override /channel: rays
  - _self_

name: both_ends
array: {antennas: 64, spacing: 0.5, frequency: 3.5e+9}
user_array: {columns: 16}
channel:
  path: ${oc.env:SBL_DATA,../shared/data}/munich/rays.npz
  split: [0.5, 0, 0.5]
training_channels: 141
pilots: 16
pilot_kind: qpsk
