defaults:
  - _common
  - array: ula
  - channel: clustered
  - _self_
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

name: demo
kind: nmse # or leakage, spectra, depth, sionna_bench, pusch, throughput, measured, rivals, hardware, site, sum_rate, feedback, extrapolation, directions, packets
# Names from conf/model, model.pt files, folders of trainings, or labels that `models` defines.
estimators: [ls, overcomplete_l1, nomp, sbl, offgrid, offgrid_uplink, learned_step, learned_prior, oracle]
models: {} # label: options, with `model` (a name, a file or folders) or `_target_` (your own module) where needed
trust: [] # classes outside the package that a model.pt may name
metrics: [nmse] # also direction_rmse, delay_rmse, spectral_efficiency, sum_rate, sgcs, pooled_nmse, operations, or my_module.my_function
reference: null # one of the estimators, from which each gets its paired difference
dataset: {} # a torch data set of Measurements in place of simulations, as in +dataset._target_=my_data.MyData
trials: 16 # channels at each point
# Each of these three is a value or a list; every combination is a point.
pilots: [40, 55, 70, 100] # T
snr_db: 10
grid_points: null # L of the untrained models whose own is null; null follows from the array
known_noise: false # tell every method the noise variance, and not only those that need it
training_channels: 2000 # for the baselines that learn
figure: null # the paper's figure to compare with, such as 6b
overlay: true # draw its published points
precision: 32 # or 64
device: cpu
