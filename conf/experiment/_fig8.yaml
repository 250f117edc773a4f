# @package _global_
# What Figs. 8 and 9 share: UMa channels at a 20 × 10 panel.
defaults:
  - override /array: panel
  - override /channel: uma

estimators: [ls, lmmse, dft_l1, overcomplete_l1, nomp, sbl, paper, offgrid, learned_step, learned_prior, oracle]
models:
  learned_step: {grid_points: null} # on the same grid as the untrained algorithm
trials: 200
