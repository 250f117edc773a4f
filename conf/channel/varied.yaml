_target_: unfolded_sbl.channels.VariedClusters
density: 0.8 # the most paths for each antenna
