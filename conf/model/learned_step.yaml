# Exact α and γ updates, and a learned β/φ step.
_target_: unfolded_sbl.sbl.UnfoldedSBL
layers: 40 # they share their weights, so the network trains at a third of this depth
grid_points: null
grid: sine
uplink: false
readout: mean
tolerance: null
tied: true
refresh: false # one factorisation in each layer
grid_step:
  _target_: unfolded_sbl.sbl.NetworkStep
