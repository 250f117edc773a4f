_target_: unfolded_sbl.channels.CDL
model: C # A to E
delay_spread: 300.0e-9 # seconds
orientation: level # of a line at either end; or upright
pattern: omni # of the station's elements; or '38.901'
