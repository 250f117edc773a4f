# @package _global_
# Another name for working_set_uplink.
defaults:
  - working_set_uplink
