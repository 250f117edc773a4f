"""The unfolded algorithm and the blocks that it is built from."""

from ..algebra.posteriors.posterior import Posterior
from .blocks.classical.exchange import EvidenceExchange
from .blocks.classical.steps import FixedSignStep, LineSearchStep, SignOrNewtonStep
from .blocks.classical.updates import ExactNoiseUpdate, ExactPrecisionUpdate
from .blocks.learned.exchange import OpenExchange
from .blocks.learned.forecasts import ErrorForecast, GainForecast
from .blocks.learned.memory import AtomMemory
from .blocks.learned.shift import NeighbourShift
from .blocks.learned.steps import NetworkStep, ScaledSignStep
from .blocks.learned.updates import LearnedNoiseUpdate, LearnedPrecisionUpdate
from .blocks.retired.lattice_network import LatticeMemory, LearnedErrorForecast, LearnedShift
from .blocks.retired.twenty_inputs import TwentyInputMemory
from .network import UnfoldedSBL
from .state import State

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
    "TwentyInputMemory",
    "UnfoldedSBL",
]
