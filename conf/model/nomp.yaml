# Newtonised orthogonal matching pursuit.
_target_: unfolded_sbl.baselines.NOMP
