# The paper's algorithm, made safe for any input, faster and more accurate. docs/algorithm.md lists how.
_target_: unfolded_sbl.sbl.UnfoldedSBL
layers: null # until each channel has settled, and at most 133
grid_points: null
grid: sine
uplink: false
readout: least_squares
tolerance: null
grid_step:
  _target_: unfolded_sbl.sbl.SignOrNewtonStep
