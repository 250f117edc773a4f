# Root-MUSIC for a uniform line, with forward-backward averaging.
_target_: unfolded_sbl.baselines.RootMusic
sources: null # null counts them
subarrays: 1 # for spatial smoothing
