# @package _global_
# Another name for lattice_uplink.
defaults:
  - lattice_uplink
