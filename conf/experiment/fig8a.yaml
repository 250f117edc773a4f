# @package _global_
# Fig. 8a: NMSE against pilots for a panel, at 0 dB.
defaults:
  - _fig8
  - _self_

name: fig8a
figure: 8a
snr_db: 0
pilots: [50, 60, 70, 80, 90, 100, 110, 120]
grid_points: 250
