_target_: unfolded_sbl.arrays.scattered
antennas: 64
spacing: 0.7 # one element per spacing² square wavelengths
frequency: 2.17e+9
seed: 0
