# @package _global_
# What both panels of Fig. 7 share.
defaults:
  - _fig6
  - _self_

channel:
  sector_deg: 90
pilots: 70
grid_points: [150, 200, 250, 300, 350, 400]
