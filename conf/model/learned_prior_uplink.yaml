# Learned updates with the uplink as a second link, with one set of weights for lines and one for planes.
_target_: unfolded_sbl.sbl.UnfoldedSBL
layers: 10
grid: lattice
oversampling: 1.5
uplink: true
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
