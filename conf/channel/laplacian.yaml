_target_: unfolded_sbl.channels.LaplacianClusters
clusters: 3
paths: 10 # in each cluster
spread_deg: 4
max_delay: 25.0e-9 # seconds
delay_spread: 0.06e-9
