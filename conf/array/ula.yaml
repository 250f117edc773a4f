_target_: unfolded_sbl.arrays.ula
antennas: 150
spacing: 0.5425 # wavelengths; the paper's is half a wavelength at 2 GHz
frequency: 2.17e+9
