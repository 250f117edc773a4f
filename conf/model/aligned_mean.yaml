# The mean of the soundings, once each is brought to one gain, phase and timing.
_target_: unfolded_sbl.baselines.AlignedMean
