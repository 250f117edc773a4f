"""Off-grid sparse Bayesian channel estimation, classical and deep-unfolded."""

from . import arrays, axes, baselines, channels, sbl
from .base.errors import InputError
from .estimators.checking import FitCheck, check_fit
from .estimators.estimator import Estimator
from .estimators.loading import estimator_names, load_estimator
from .estimators.saving import save_model
from .files.reading import read_measurement
from .files.writing import write_estimate
from .legacy.names import keep_old_names
from .problem.estimate import Estimate, Paths, nmse
from .problem.measurement import Measurement
from .sites.calibration import Calibration, calibrate
from .sites.site import Site

__all__ = [
    "Calibration",
    "Estimate",
    "Estimator",
    "FitCheck",
    "InputError",
    "Measurement",
    "Paths",
    "Site",
    "arrays",
    "axes",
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

keep_old_names()
