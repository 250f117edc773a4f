"""Off-grid sparse Bayesian channel estimation, classical and deep-unfolded."""

from . import arrays, baselines, channels, sbl
from .checking import FitCheck, check_fit
from .errors import InputError
from .estimate import Estimate, nmse
from .estimator import Estimator
from .files.reading import read_measurement
from .files.writing import write_estimate
from .loading import estimator_names, load_estimator
from .measurement import Measurement
from .saving import save_model
from .sites.calibration import Calibration, calibrate
from .sites.site import Site

__all__ = [
    "Calibration",
    "Estimate",
    "Estimator",
    "FitCheck",
    "InputError",
    "Measurement",
    "Site",
    "arrays",
    "baselines",
    "calibrate",
    "channels",
    "check_fit",
    "estimator_names",
    "load_estimator",
    "nmse",
    "read_measurement",
    "save_model",
    "sbl",
    "write_estimate",
]
