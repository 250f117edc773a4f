# @package _global_
# The neural receiver's link with the LMMSE detector: what reading the data symbols is worth. It needs the sionna extra.
name: throughput
kind: throughput
estimators: [learned_prior]
resource_blocks: 24
positions: [1, 2] # of the DMRS in the slot
schemes: # of modulation and coding, in table 1
  - {mcs: 14, ebno_db: [1, 3, 5, 7]}
  - {mcs: 24, ebno_db: [5, 7, 9, 11]}
trials: 200 # slots, of two blocks each
