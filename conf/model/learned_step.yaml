# Exact α and γ updates, and a learned β/φ step.
_target_: unfolded_sbl.sbl.UnfoldedSBL
layers: 12
grid_points: null
grid: sine
uplink: false
readout: mean
tolerance: null
tied: true
grid_step:
  _target_: unfolded_sbl.sbl.NetworkStep
