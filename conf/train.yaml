defaults:
  - _common
  - model: learned_step
  - array: ula
  - channel: clustered
  - trainer: default
  - _self_
  - recipe: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

name: train
pilots: [0.3, 0.7] # range of T; floats are shares of N
snr_db: [0, 20]
batch_size: 8 # for each process
mix: [] # scenarios to draw from, each a change to the keys above, with a weight
init: null # an estimator's name or a model.pt to take the first weights from
learning_rate: 0.004
inner_weight: 0.0 # share of the loss that supervises the inner layers
channel_clipping: 3 # between layers, hold each channel's gradient within this multiple of the batch's median
activation_checkpointing: false
checkpoint_every: 50 # steps
validation:
  pilots: [0.333, 0.467, 0.667]
  snr_db: 10
  channels: 32 # for each T
  every: 100 # steps
