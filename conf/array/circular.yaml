_target_: unfolded_sbl.arrays.circular
antennas: 64
spacing: 0.5 # wavelengths between neighbours
frequency: 2.17e+9
