# Least squares of least norm.
_target_: unfolded_sbl.baselines.LeastSquares
