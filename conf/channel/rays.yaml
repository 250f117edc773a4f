_target_: unfolded_sbl.channels.RayTable
path: ???
facing_deg: 0 # azimuth of the array's broadside
split: [0.7, 0.1, 0.2] # shares of the users to train, validate and evaluate on; null uses all for each
