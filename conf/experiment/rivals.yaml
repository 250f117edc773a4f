# @package _global_
# Our adaptations of LISTA and LAMP, and the learned step, trained on the same batches, beside other estimators.
name: rivals
kind: rivals
array: {antennas: 64}
channel: {paths: 3}
pilots: 32
snr_db: [0, 10, 20]
trials: 200
estimators: [paper, offgrid, learned_prior]
training: # keys of train.py, for all
  snr_db: [0, 20]
  batch_size: 16
  trainer: {max_steps: 800, enable_progress_bar: false}
  validation: {every: 400}
trained: # and for each; null leaves one out, and `model: {_target_: ...}` brings your own
  lista:
    model: {pilots: "${pilots}", grid_points: 256}
  lamp:
    model: {pilots: "${pilots}", grid_points: 256}
  learned_step: {}
