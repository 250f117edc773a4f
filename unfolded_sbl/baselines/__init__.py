"""Methods to compare with, behind the same interface."""

from .delay_profile import DelayProfile
from .dictionary import LearnedDictionary
from .l1 import DftL1, OvercompleteL1
from .least_squares import LeastSquares
from .lmmse import LMMSE
from .nomp import NOMP
from .oracle import Oracle
from .predictors import Held, Prony

__all__ = [
    "LMMSE",
    "NOMP",
    "DelayProfile",
    "DftL1",
    "Held",
    "LearnedDictionary",
    "LeastSquares",
    "Oracle",
    "OvercompleteL1",
    "Prony",
]
