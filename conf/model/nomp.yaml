# Newtonised orthogonal matching pursuit.
_target_: unfolded_sbl.baselines.NOMP
false_alarm: 0.2
budget: 0.7
