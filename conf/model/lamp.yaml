# An adaptation of learned AMP, to train: no weights are shipped.
_target_: unfolded_sbl.baselines.LAMP
layers: 16
oversampling: 4
pilots: null # with grid_points, it also learns a matrix for one X of so many pilots
