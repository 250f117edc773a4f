_target_: unfolded_sbl.channels.SphericalWaves
paths: 6
distance: 10 # metres, or a range [near, far]
sector_deg: 60
min_distance: 3 # what the estimators are told
