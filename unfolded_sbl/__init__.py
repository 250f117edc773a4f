"""Off-grid sparse Bayesian channel estimation, classical and deep-unfolded."""

from . import arrays, baselines, channels, sbl
from .errors import InputError
from .estimate import Estimate, nmse
from .estimator import Estimator
from .files.reading import read_measurement
from .files.writing import write_estimate
from .loading import estimator_names, load_estimator
from .measurement import Measurement

__all__ = [
    "Estimate",
    "Estimator",
    "InputError",
    "Measurement",
    "arrays",
    "baselines",
    "channels",
    "estimator_names",
    "load_estimator",
    "nmse",
    "read_measurement",
    "sbl",
    "write_estimate",
]
