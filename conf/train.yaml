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
snr_db: [0, 20] # range from which each channel draws its own
batch_size: 8 # for each process
mix: [] # scenarios to draw from, each a change to the keys above, with a weight
init: null # an estimator's name or a model.pt to take the first weights from
captures: null # a file to train on in place of simulations; without h, held-out pilots are the target
reading: {} # for that file: arguments of read_measurement, as in +reading.keys.y=rx
dataset: {} # or a torch data set of Measurements, as in +dataset._target_=my_data.MyData
site: null # a site file: the network then sees the data through its array
learn_array: false # true trains the array's errors too, from those of site; they go into model.pt
array_learning_rate: 0.003
learn_pilots: null # or power, modulus: learn one X under that constraint, and write pilots.npz and pilots.mat
pilot_learning_rate: 0.05
pilot_jitter: 0 # while pilots are learned, turn each channel by about this many beamwidths
freeze: false # true learns the pilots or the array alone; layers learns the forecasts alone, at every depth from 2 on
learning_rate: 0.004
optimizer: # or torch.optim.AdamW, for example, with +optimizer.weight_decay=0.1
  _target_: unfolded_sbl.training.optimizer.MuonAndAdam
scheduler: # null holds the learning rate still
  _target_: unfolded_sbl.training.optimizer.rise_and_fall
patience: null # stop after so many validations without a new best loss
keep: last # or best: the weights that model.pt gets
loss: null # a function of (estimate, measurement), as in my_module.my_loss; null is the mean NMSE in dB
inner_weight: 0.0 # share of the loss that supervises the inner layers
caution: 0 # 1 also guards against rare large errors, which a mean of decibels forgives
noise_weight: 0 # 1 also holds the estimated noise level to the true one
# The range of the depth at which a batch trains. null is the model's own, or 10 if it stops by itself.
layers: auto # the same, but 10 to 14 for a deeper network whose layers share their weights
known_noise: 0 # share of the batches that are told their noise level
channel_clipping: 3 # between layers, hold each channel's gradient within this multiple of the batch's median
activation_checkpointing: false # true recomputes each layer in the backward pass, to save memory
checkpoint_every: 50 # steps
validation:
  pilots: [0.333, 0.467, 0.667]
  snr_db: 10
  channels: 32 # for each T
  every: 100 # steps
  seed: 0 # so that runs of any seed are scored on the same channels
  dataset: {} # to validate on, in place of an eighth of the dataset or the captures
