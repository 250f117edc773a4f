# @package _global_
# The forecasts alone, of the network that init names.
defaults:
  - lattice

init: learned_prior
freeze: layers
