"""The unfolded algorithm and the blocks that it is built from.

One call of `UnfoldedSBL`, in `network.py`, takes four steps. For the paper alone, read `stack.py` and what it names.

    prepare      model/prepare.py          a batch becomes parts, and each part a `Problem`
    stack        stack.py                  the paper's iteration, from a `Problem` to a `Fit`
    challenge    fallbacks/challenge.py    other models of the data may win; `paper` tries none
    read         readout/read.py           from the `Fit` to ĥ
"""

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
