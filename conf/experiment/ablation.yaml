# @package _global_
# What each learned part of learned_prior buys. `make ablation` trains the variants.
name: ablation
grid_points: 200
estimators:
  [offgrid, untrained, exact_prior_update, no_neighbours, no_memory, exact_noise_update, still_grid, all_parts,
   learned_prior]
models:
  untrained: {model: learned_prior, pretrained: false}
  exact_prior_update: outputs/variants/exact_prior_update/model.pt
  no_neighbours: outputs/variants/no_neighbours/model.pt
  no_memory: outputs/variants/no_memory/model.pt
  exact_noise_update: outputs/variants/exact_noise_update/model.pt
  still_grid: outputs/variants/still_grid/model.pt
  all_parts: outputs/variants/all_parts/model.pt
reference: offgrid
metrics: [operations]
trials: 64
pilots: [40, 60, 80]
snr_db: [-15, 0, 10]
