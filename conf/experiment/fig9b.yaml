# @package _global_
# Fig. 9b: NMSE against grid size for a panel, 100 pilots.
defaults:
  - _fig8
  - _self_

name: fig9b
figure: 9b
snr_db: 0
pilots: 100
grid_points: [150, 200, 250, 300, 350, 400]
