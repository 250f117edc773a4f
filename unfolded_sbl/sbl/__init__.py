"""The unfolded algorithm and the blocks that it is built from."""

from ..moved import keep_old_names
from .classical.steps import FixedSignStep, LineSearchStep, SignOrNewtonStep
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
    "SignOrNewtonStep",
    "State",
    "UnfoldedSBL",
]

keep_old_names(
    __name__,
    dictionary=("geometry.dictionary", "geometry.table"),
    features=("learned.features",),
    grid=("geometry.grid",),
    learned_steps=("learned.steps",),
    learned_updates=("learned.updates",),
    link=("inference.link",),
    memory=("learned.memory",),
    posterior=("inference.posterior",),
    readout=("inference.readout",),
    state=("inference.state",),
    steps=("classical.steps",),
    updates=("classical.updates",),
)
