# @package _global_
# The ranges that every stage of learned_prior and learned_prior_uplink trains over.
pilots: [0.15, 0.8]
snr_db: [-12, 32]
pilot_kind: [gaussian, gaussian, gaussian, qpsk, qpsk, dft]
observations: [1, 1, 1, 1, 1, 1, 2, 4]
