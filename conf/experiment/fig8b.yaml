# @package _global_
# Fig. 8b: NMSE against pilots for a panel, at 10 dB.
defaults:
  - _fig8
  - _self_

name: fig8b
figure: 8b
snr_db: 10
pilots: [40, 50, 60, 70, 80, 90, 100, 110, 120]
grid_points: 300
