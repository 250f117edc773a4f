_target_: unfolded_sbl.channels.FixedPaths
azimuths_deg: [-30, -25, -20, -10, 0, 5, 15, 20, 25, 30]
