_target_: unfolded_sbl.arrays.panel
columns: 20
rows: 10
spacing: 0.5 # wavelengths
frequency: 2.17e+9
layout: columns # element order: columns, sionna or deepmimo
