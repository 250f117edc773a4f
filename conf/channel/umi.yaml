_target_: unfolded_sbl.channels.StreetCanyon
orientation: upright # or level
pool: null
