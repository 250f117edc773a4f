# @package _global_
# Another name for working_set.
defaults:
  - working_set
