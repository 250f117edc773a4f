# @package _global_
# Another name for prior_final.
defaults:
  - prior_final
