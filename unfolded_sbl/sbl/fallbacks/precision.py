"""Double precision, for channels whose noise is lost in the rounding of single precision.

A working set's Gram matrix is rounded by ε times the signal's energy. With less noise, its layers chase that error.
"""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from ..._base.linalg import mean_power
from ..fit import Fit
from ..warm_start import Seed
from .challenge import Contender, OneTry, Proposal

_LEAST_NOISE = 3e-7  # of the signal's energy. With more noise, double precision gains about 0.5 dB at most


def is_lost_in_rounding(y: Complex[Tensor, "B ..."], noise: Float[Tensor, " B"]) -> Bool[Tensor, " B"]:
    """Whether a working set in single precision cannot resolve this `noise`. A variance of 0 is one that is unknown."""
    signal = y[0].numel() * (mean_power(y.detach()) - noise)
    return (noise > 0) & (noise < _LEAST_NOISE * signal)


@dataclass(frozen=True)
class DoublePrecision(OneTry):
    """The same problem again, where the noise that the fit has found is too weak.

    Attributes:
        afresh: suits the first fit. Later ones go on from their paths, which a fresh start might not find again.
    """

    afresh: bool = False

    def suspects(self, best: Contender) -> Bool[Tensor, " B"] | None:
        state, posterior = best.fit.state, best.fit.state.downlink
        if not state.grid.exchanges or state.points.dtype != torch.float32:
            return None
        return is_lost_in_rounding(posterior.link.observations, posterior.link.noise(posterior.noise_variance))

    def propose(self, fit: Fit) -> Proposal:
        finer, state = replace(fit.problem, dtype=torch.complex128), fit.state
        if self.afresh:
            return Proposal(finer)
        values, _ = state.grid.aperture.meaning(state.directions)
        return Proposal(finer, Seed(values, state.masked(state.downlink.variances)))

    def wins(self, old: Fit, new: Fit) -> Bool[Tensor, " B"]:
        """Always: the evidence of the old fit is as rounded as the fit."""
        return torch.ones_like(new.layers, dtype=torch.bool)
