# @package _global_
# What every stage of learned_prior and learned_prior_uplink shares. `make weights` runs them in order.
snr_reference: entry
snr_db: [[-17, 8], [-8, 22], [5, 35], [22, 54]]
known_noise: 0.3
pilot_kind: [gaussian, gaussian, gaussian, gaussian, gaussian, signs, hybrid, qpsk, dft, dft, selection, selection,
  decimated, identity, identity]
layers: [6, 12]
inner_weight: 0.4
caution: 1
checkpoint_every: 200
validation: {pilots: [40, 50, 70], snr_db: 32, channels: 64, every: 1000}
