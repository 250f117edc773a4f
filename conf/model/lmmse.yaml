# LMMSE with the covariance of training channels.
_target_: unfolded_sbl.baselines.LMMSE
