"""From the last state to the `Estimate`.

`read.py` puts the answer together. The readout proper, which turns the posterior into the weights w of ĥ = A w, is in
`weights.py`.
"""
