# @package _global_
# What a cell's own noisy captures gain with few pilots, beside methods that learn from its true channels.
defaults:
  - override /array: panel
  - override /channel: rays
  - _self_

name: site
kind: site
estimators: [lmmse, gmm, learned_prior, oracle]
array: {columns: 8, rows: 8, frequency: 3.5e+9}
channel:
  path: ${oc.env:SBL_DATA,../shared/data}/munich/dense.npz
  split: [0.5, 0.25, 0.25]
ofdm: {spacing: 360.0e+3, squint: false} # the test has one frequency, unless you set ofdm.subcarriers
pilots: [4, 6, 8, 12, 16]
snr_reference: entry
known_noise: true
trials: 500
site_captures: [50, 200, 2000]
capture: # how the captures differ from the test: each is a raw estimate on a band
  pilot_kind: identity
  pilots: 64
  snr_db: 10
  ofdm: {subcarriers: 32, vary_pilots: false}
finetune: # changes to recipe=finetune; null leaves it out
  trainer: {enable_progress_bar: false}
  validation: {pilots: [8], every: 200}
