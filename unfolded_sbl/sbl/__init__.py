"""The unfolded algorithm and the blocks that it is built from."""

from ..moved import keep_old_names
from .classical.exchange import EvidenceExchange
from .classical.steps import FixedSignStep, LineSearchStep, SignOrNewtonStep
from .classical.updates import ExactNoiseUpdate, ExactPrecisionUpdate
from .inference.posterior import Posterior
from .inference.state import State
from .learned.exchange import OpenExchange
from .learned.forecasts import ErrorForecast, GainForecast
from .learned.memory import AtomMemory
from .learned.per_geometry import LatticeMemory, LearnedErrorForecast, LearnedShift
from .learned.shift import NeighbourShift
from .learned.steps import NetworkStep, ScaledSignStep
from .learned.updates import LearnedNoiseUpdate, LearnedPrecisionUpdate
from .network import UnfoldedSBL

__all__ = [
    "AtomMemory",
    "ErrorForecast",
    "EvidenceExchange",
    "ExactNoiseUpdate",
    "ExactPrecisionUpdate",
    "FixedSignStep",
    "GainForecast",
    "LatticeMemory",
    "LearnedErrorForecast",
    "LearnedNoiseUpdate",
    "LearnedPrecisionUpdate",
    "LearnedShift",
    "LineSearchStep",
    "NeighbourShift",
    "NetworkStep",
    "OpenExchange",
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
    learned_updates=("learned.updates", "learned.per_geometry"),
    link=("inference.link",),
    memory=("learned.per_geometry",),
    posterior=("inference.posterior",),
    readout=("inference.readout",),
    state=("inference.state",),
    steps=("classical.steps",),
    updates=("classical.updates",),
)
