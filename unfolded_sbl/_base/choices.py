"""The values that some options take. The commands list them in --help without loading torch."""

LAYOUTS = ("columns", "sionna", "deepmimo")
MAT_VERSIONS = ("5", "7.3")
UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "wavelengths": None}
INTERLEAVINGS = ("re-im", "im-re")
