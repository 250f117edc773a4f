# @package _global_
# Fig. 7b: NMSE against grid size, 200 antennas and three clusters.
defaults:
  - _fig7
  - _self_

name: fig7b
figure: 7b
snr_db: 10
array:
  antennas: 200
