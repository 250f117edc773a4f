"""The unfolded algorithm and the blocks that it is built from."""

import sys

from .classical.steps import FixedSignStep, LineSearchStep
from .classical.updates import ExactNoiseUpdate, ExactPrecisionUpdate
from .inference.posterior import Posterior
from .inference.state import State
from .learned.memory import LatticeMemory
from .learned.steps import NetworkStep, ScaledSignStep
from .learned.updates import LearnedErrorForecast, LearnedNoiseUpdate, LearnedPrecisionUpdate, LearnedShift
from .network import UnfoldedSBL

__all__ = [
    "ExactNoiseUpdate",
    "ExactPrecisionUpdate",
    "FixedSignStep",
    "LatticeMemory",
    "LearnedErrorForecast",
    "LearnedNoiseUpdate",
    "LearnedPrecisionUpdate",
    "LearnedShift",
    "LineSearchStep",
    "NetworkStep",
    "Posterior",
    "ScaledSignStep",
    "State",
    "UnfoldedSBL",
]

# Programs and pickles may name a class by the module that held it in release 0.1.
for _name, _home in {
    "learned_steps": NetworkStep,
    "learned_updates": LearnedShift,
    "memory": LatticeMemory,
    "posterior": Posterior,
    "state": State,
    "steps": FixedSignStep,
    "updates": ExactNoiseUpdate,
}.items():
    globals()[_name] = sys.modules[f"{__name__}.{_name}"] = sys.modules[_home.__module__]
