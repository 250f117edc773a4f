# @package _global_
# Arvinte and Tamir's setting: upright lines of 64 and 16 on CDL-C at 40 GHz, under 38 QPSK pilots.
defaults:
  - _wideband
  - override /channel: cdl
  - _self_

name: score_based
array: {antennas: 64, spacing: 0.5, frequency: 40.0e+9}
user_array: {columns: 16}
channel: {model: C, delay_spread: 30.0e-9, orientation: upright, pattern: '38.901'}
pilots: 38
pilot_kind: qpsk
snr_db: [0, 10, 20, 30]
