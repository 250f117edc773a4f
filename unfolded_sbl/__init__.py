"""Off-grid sparse Bayesian channel estimation, classical and deep-unfolded."""

from . import arrays, baselines, channels, sbl
from .errors import InputError
from .estimate import Estimate, nmse
from .estimator import Estimator
from .loading import estimator_names, load_estimator
from .measurement import Measurement
