# @package _global_
# Fig. 5: the spectra that four methods recover from ten paths.
defaults:
  - override /channel: paths

name: fig5
kind: spectra
estimators: [offgrid, sbl, overcomplete_l1, dft_l1]
models: # least squares gives two atoms that nearly coincide large weights of opposite sign
  offgrid: {readout: mean}
  sbl: {readout: mean}
array: {antennas: 100}
trials: 3
pilots: 40
grid_points: [200, 400]
