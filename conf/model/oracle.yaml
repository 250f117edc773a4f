# LMMSE with the true directions and powers.
_target_: unfolded_sbl.baselines.Oracle
