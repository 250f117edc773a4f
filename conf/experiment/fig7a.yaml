# @package _global_
# Fig. 7a: NMSE against grid size, 150 antennas and two clusters.
defaults:
  - _fig7
  - _self_

name: fig7a
figure: 7a
snr_db: 0
channel:
  clusters: 2
