# @package _global_
# The city with X = I, at a low SNR.
defaults:
  - city
  - _self_

name: city_all_antennas
ofdm: {vary_pilots: false}
pilots: 64
pilot_kind: identity
snr_db: [-20, -10, 0]
