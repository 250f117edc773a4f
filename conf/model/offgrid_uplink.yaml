# offgrid with the uplink's help, Section V.
_target_: unfolded_sbl.sbl.UnfoldedSBL
layers: null # until each channel has settled, and at most 133
grid_points: null
grid: sine
uplink: true
readout: least_squares
tolerance: null
grid_step:
  _target_: unfolded_sbl.sbl.SignOrNewtonStep
