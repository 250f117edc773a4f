# Constrained l1 recovery on the DFT basis.
_target_: unfolded_sbl.baselines.DftL1
