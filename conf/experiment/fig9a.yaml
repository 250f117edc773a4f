# @package _global_
# Fig. 9a: NMSE against grid size for a panel, 80 pilots.
defaults:
  - _fig8
  - _self_

name: fig9a
figure: 9a
snr_db: 0
pilots: 80
grid_points: [150, 200, 250, 300, 350, 400]
