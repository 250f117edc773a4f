# @package _global_
# Fig. 6b: NMSE against pilots for a ULA, at 10 dB.
defaults:
  - _fig6
  - _self_

name: fig6b
figure: 6b
snr_db: 10
