# The Cramér-Rao bound, for channels simulated from rays.
_target_: unfolded_sbl.baselines.CramerRao
