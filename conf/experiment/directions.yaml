# @package _global_
# The directions of two sources of equal power: the error against SNR and against their separation.
name: directions
kind: directions
estimators: [root_music, esprit, learned_prior] # any but the first two is the start of find_paths
array: {antennas: 16, spacing: 0.5}
observations: 50
trials: 200
snr_db: [-15, -10, -5, 0, 10, 20, 30] # of each source at one element
sources:
  separation: 0.25 # beamwidths, while the SNR is swept
  separations: [0.1, 0.25, 0.5, 1, 2]
  snr_db: 10 # while the separation is swept
  coherent: false # true makes the second a copy of the first, as an echo is
  subarrays: [1, 2, 3, 4, 6] # root_music and esprit get the best of these at each point
pilots: 1 # not used: y holds the snapshots
