# Linear prediction in each bin of angle and delay.
_target_: unfolded_sbl.baselines.Prony
