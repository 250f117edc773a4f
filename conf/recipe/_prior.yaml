# @package _global_
# What the recipes of learned_prior share. A list is a choice for each batch, and a pair of numbers is a range.
snr_reference: entry
known_noise: 0.45
pilot_kind: [gaussian, gaussian, gaussian, gaussian, signs, hybrid, qpsk, dft, dft, selection, decimated, identity, identity]
inner_weight: 0.4
caution: 1
learning_rate: 0.004
checkpoint_every: 200
validation: {pilots: [], every: 1000}
