# @package _global_
# Fig. 6a: NMSE against pilots for a ULA, at 0 dB.
defaults:
  - _fig6
  - _self_

name: fig6a
figure: 6a
snr_db: 0
