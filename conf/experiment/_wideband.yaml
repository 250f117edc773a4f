# @package _global_
# What the experiments with subcarriers share. The SNR is that of an entry of y.
estimators: [ls, lmmse, nomp, offgrid, learned_prior, oracle]
snr_reference: entry
snr_db: [0, 10, 20]
trials: 100
models:
  nomp: {false_alarm: 0.01}
