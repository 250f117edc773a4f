# @package _global_
# NMSE against depth in the scenario of Fig. 6, with both readouts of the classical algorithm.
name: depth
grid_points: 200
kind: depth
estimators: [offgrid, offgrid_mean, learned_step, learned_prior]
models:
  offgrid: {layers: 133, grid_step: &fixed {_target_: unfolded_sbl.sbl.FixedSignStep}}
  offgrid_mean: {model: offgrid, readout: mean, layers: 50, grid_step: *fixed}
  learned_step: {grid_points: null} # on the same grid as the untrained algorithm
trials: 200
pilots: 70
