_target_: unfolded_sbl.channels.UrbanMacro
orientation: upright # or level
pool: null
