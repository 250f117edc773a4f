# @package _global_
# The 5G NR uplink of NVIDIA's neural receiver. It needs the sionna extra. K-best takes seconds for each slot.
name: pusch
kind: pusch
estimators: [learned_prior]
ports: [[0, 2], [0, 1]] # of the two users' DMRS; 0 and 1 share their resource elements
resource_blocks: 132
snr_db: [1, 2.25] # Eb/N0
trials: 96 # slots, of two blocks each
