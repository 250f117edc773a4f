# @package _global_
# Pilots for learned_prior at one site. Give pilots=T, the array and the channel.
defaults:
  - override /model: learned_prior

name: pilots
init: learned_prior
learn_pilots: power
pilot_jitter: 0.4
freeze: true
pilots: 10
snr_db: 10
layers: 8
batch_size: 32
learning_rate: 0.0005
caution: 1
trainer:
  max_steps: 600
