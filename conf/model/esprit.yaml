# ESPRIT for a uniform line, with forward-backward averaging.
_target_: unfolded_sbl.baselines.Esprit
sources: null # null counts them
subarrays: 1 # for spatial smoothing
