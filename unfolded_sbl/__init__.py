"""Off-grid sparse Bayesian channel estimation, classical and deep-unfolded.

To read the algorithm, begin with the map in `sbl/__init__.py`, and then `sbl/stack.py`.
"""

import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import arrays, axes, baselines, channels, feedback, sbl
    from ._base.errors import InputError
    from .checks.check_fit import FitCheck, check_fit
    from .io.reading import read_measurement
    from .io.writing import write_estimate
    from .model.estimate import Estimate, Paths, nmse
    from .model.estimator import Estimator
    from .model.measurement import Measurement
    from .registry.calibrating import calibrate
    from .registry.finding import find_paths
    from .registry.loading import estimator_names, load_estimator
    from .registry.saving import save_model
    from .sites.calibration import Calibration
    from .sites.errors import ArrayErrors
    from .sites.site import Site

__all__ = [
    "ArrayErrors",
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
    "feedback",
    "find_paths",
    "load_estimator",
    "nmse",
    "read_measurement",
    "save_model",
    "sbl",
    "write_estimate",
]

_HOMES = {
    "_base.errors": ("InputError",),
    "checks.check_fit": ("FitCheck", "check_fit"),
    "model.estimator": ("Estimator",),
    "registry.loading": ("estimator_names", "load_estimator"),
    "registry.saving": ("save_model",),
    "io.reading": ("read_measurement",),
    "io.writing": ("write_estimate",),
    "model.estimate": ("Estimate", "Paths", "nmse"),
    "model.measurement": ("Measurement",),
    "registry.calibrating": ("calibrate",),
    "registry.finding": ("find_paths",),
    "sites.calibration": ("Calibration",),
    "sites.errors": ("ArrayErrors",),
    "sites.site": ("Site",),
}


def __getattr__(name: str) -> Any:
    """Each name is imported when it is first used, so that a command's --help need not wait for torch."""
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(importlib.import_module(f"{__name__}.{home}"), name))
    if name.startswith("_") or importlib.util.find_spec(f"{__name__}.{name}") is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
