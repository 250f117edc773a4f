_target_: unfolded_sbl.channels.Clustered
clusters: 3
paths: 10 # in each cluster
sector_deg: 40 # cluster centres lie within ± this
spread_deg: 20 # full width of a cluster
