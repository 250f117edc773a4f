# @package _global_
# What Figs. 6 and 7 share: the paper's clustered channels at a ULA.
estimators:
  [ls, lmmse, dft_l1, overcomplete_l1, dictionary, nomp, sbl, paper, offgrid, offgrid_uplink, learned_step,
   learned_prior, learned_prior_uplink, oracle]
models:
  learned_step: {grid_points: null} # on the same grid as the untrained algorithm
grid_points: 200
trials: 200
pilots: [30, 40, 50, 60, 70, 80, 90, 100]
