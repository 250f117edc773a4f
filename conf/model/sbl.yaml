# Standard SBL: the same iteration with the grid held still.
_target_: unfolded_sbl.sbl.UnfoldedSBL
layers: 50
grid_points: null
grid: sine
uplink: false
readout: least_squares
tolerance: null
grid_step: null
