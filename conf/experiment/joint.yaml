# @package _global_
# Four observations with shared directions. Compare with observations=1: the same as taking them one at a time.
name: joint
grid_points: 200
estimators: [offgrid, learned_step, learned_prior, oracle]
models:
  learned_step: {grid_points: null} # on the same grid as the untrained algorithm
trials: 200
observations: 4
pilots: 40
