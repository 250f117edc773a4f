# @package _global_
# Another name for lattice.
defaults:
  - lattice
