# learned_prior, with the uplink as a second link.
_target_: unfolded_sbl.sbl.UnfoldedSBL
layers: null # each channel stops when more would gain little
grid: auto
oversampling: 1.5
uplink: true
readout: mean
start: matched_filter
refresh: false
tied: true
memory_update:
  _target_: unfolded_sbl.sbl.AtomMemory
noise_update:
  _target_: unfolded_sbl.sbl.LearnedNoiseUpdate
  shared: true
  fall_db: 6
precision_update:
  _target_: unfolded_sbl.sbl.LearnedPrecisionUpdate
  shared: true
grid_step:
  _target_: unfolded_sbl.sbl.NeighbourShift
  joint: 24
exchange:
  _target_: unfolded_sbl.sbl.OpenExchange
error_forecast:
  _target_: unfolded_sbl.sbl.ErrorForecast
gain_forecast:
  _target_: unfolded_sbl.sbl.GainForecast
  most_layers: 24
