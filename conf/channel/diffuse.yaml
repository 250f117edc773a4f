_target_: unfolded_sbl.channels.DiffuseCluster
spread_deg: 2
sector_deg: 90
