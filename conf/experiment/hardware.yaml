# @package _global_
# What each kind of hardware error costs, and how much of it a site wins back.
defaults:
  - override /array: panel

name: hardware
kind: hardware
estimators: [learned_prior]
array: {columns: 8, rows: 8}
channel: {paths: 2}
pilots: 24
trials: 200
site_captures: 200
errors:
  gain_db: [0, 0.5, 1, 3]
  phase_deg: [0, 3, 10, 30, 180]
  position: [0, 0.01, 0.03, 0.1]
  coupling: [0, 0.03, 0.1, 0.3]
