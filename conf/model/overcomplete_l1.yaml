# Constrained l1 recovery on an oversampled DFT.
_target_: unfolded_sbl.baselines.OvercompleteL1
grid_points: null
