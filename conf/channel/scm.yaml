_target_: unfolded_sbl.channels.UrbanMicro
clusters: 6
sector_deg: 60
