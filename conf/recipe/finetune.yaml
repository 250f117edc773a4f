# @package _global_
# learned_prior, trained on for one site: on captures=FILE, or on the array and channel that you give.
defaults:
  - override /model: learned_prior

name: finetune
init: learned_prior
layers: [8, 12]
batch_size: 16
learning_rate: 0.0005
caution: 1
trainer:
  max_steps: 600
