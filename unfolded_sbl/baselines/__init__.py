"""Methods to compare with, behind the same interface."""

from .bound import CramerRao
from .delay_profile import DelayProfile
from .dictionary import LearnedDictionary
from .gmm import GMM
from .l1 import DftL1, OvercompleteL1
from .least_squares import LeastSquares
from .lmmse import LMMSE
from .nomp import NOMP
from .oracle import Oracle
from .predictors import AlignedMean, Held, Prony
from .subspace import Esprit, RootMusic
from .unfolded import LAMP, LISTA

__all__ = [
    "GMM",
    "LAMP",
    "LISTA",
    "LMMSE",
    "NOMP",
    "AlignedMean",
    "CramerRao",
    "DelayProfile",
    "DftL1",
    "Esprit",
    "Held",
    "LearnedDictionary",
    "LeastSquares",
    "Oracle",
    "OvercompleteL1",
    "Prony",
    "RootMusic",
]
