_target_: unfolded_sbl.channels.TDL
model: C # A to E, A30, B100 or C300
delay_spread: 300.0e-9 # seconds; the last three have their own
