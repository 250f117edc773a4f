# @package _global_
# Another name for lattice_forecasts.
defaults:
  - lattice_forecasts
