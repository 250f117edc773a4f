"""The unfolded algorithm and the blocks that it is built from."""

from .learned_steps import NetworkStep, ScaledSignStep
from .learned_updates import LearnedErrorForecast, LearnedNoiseUpdate, LearnedPrecisionUpdate, LearnedShift
from .memory import LatticeMemory
from .network import UnfoldedSBL
from .posterior import Posterior
from .state import State
from .steps import FixedSignStep, LineSearchStep
from .updates import ExactNoiseUpdate, ExactPrecisionUpdate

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
