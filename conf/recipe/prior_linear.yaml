# @package _global_
# Another name for prior_lattice.
defaults:
  - prior_lattice
