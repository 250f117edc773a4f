# @package _global_
# The downlink of ray-traced users in a city, from a raw estimate of 20 MHz of their uplink at an 8 × 8 panel.
defaults:
  - override /array: panel
  - override /channel: rays
  - _self_

name: extrapolation
kind: extrapolation
estimators: [offgrid, learned_prior]
array: {columns: 8, rows: 8, frequency: 3.5e+9} # the uplink's carrier
channel:
  path: ${oc.env:SBL_DATA,../shared/data}/munich/rays.npz
  split: [0.5, 0, 0.5]
ofdm: {subcarriers: 56, spacing: 360.0e+3} # of each link
duplex_mhz: [0, 20, 50, 100, 200] # from the uplink's carrier to the downlink's
pilot_kind: identity
pilots: 64
snr_reference: entry
snr_db: 10
trials: 141
