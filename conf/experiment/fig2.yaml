# @package _global_
# Fig. 2: a path between two DFT bins leaks into many.
defaults:
  - override /channel: paths

name: fig2
kind: leakage
estimators: [dft_l1]
array: {antennas: 80, spacing: 0.5}
channel: {azimuths_deg: [5.0198]}
