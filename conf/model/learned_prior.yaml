# Learned updates of the noise, the prior and the grid, with a memory between layers.
_target_: unfolded_sbl.sbl.UnfoldedSBL
layers: 10
grid: lattice
oversampling: 1.5
uplink: false
readout: mean
start: matched_filter
refresh: false
tied: true
memory_update:
  _target_: unfolded_sbl.sbl.LatticeMemory
noise_update:
  _target_: unfolded_sbl.sbl.LearnedNoiseUpdate
precision_update:
  _target_: unfolded_sbl.sbl.LearnedPrecisionUpdate
grid_step:
  _target_: unfolded_sbl.sbl.LearnedShift
error_forecast:
  _target_: unfolded_sbl.sbl.LearnedErrorForecast
