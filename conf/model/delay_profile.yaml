# A Wiener filter over the subcarriers. The settings are the best on the two measured sets together.
_target_: unfolded_sbl.baselines.DelayProfile
share: 0.33
oversampling: 2
iterations: 12
