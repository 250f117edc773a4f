# The paper's equations as printed, with the fixed-sign step and no shortcut. uplink=true gives Section V.
# Where the text is silent or differs from its authors' code, this follows the code: a grid that is uniform in sin θ,
# atoms of unit norm, 133 iterations and a threshold for Ω. docs/algorithm.md gives the reasons.
_target_: unfolded_sbl.sbl.UnfoldedSBL
layers: 133
grid_points: null # 4/3 for each beamwidth, and at least 128
grid: sine
uplink: false
readout: pseudo_inverse
as_printed: true
grid_step:
  _target_: unfolded_sbl.sbl.FixedSignStep
