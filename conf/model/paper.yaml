# The paper's equations as printed, with the fixed-sign step and no shortcut. uplink=true gives Section V.
_target_: unfolded_sbl.sbl.UnfoldedSBL
layers: 133
grid_points: null
grid: sine
uplink: false
readout: pseudo_inverse
as_printed: true
grid_step:
  _target_: unfolded_sbl.sbl.FixedSignStep
