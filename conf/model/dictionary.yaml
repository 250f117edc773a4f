# Constrained l1 recovery on a dictionary learned from training channels.
_target_: unfolded_sbl.baselines.LearnedDictionary
grid_points: null
