"""Double precision, for channels whose noise is lost in the rounding of single precision."""

from dataclasses import replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ..._base.linalg import total_energy
from ..fit import Fit
from ..state import State
from .challenge import Candidate, Proposal


def is_lost_in_rounding(state: State, noise: Float[Tensor, " B"]) -> Bool[Tensor, " B"]:
    """Whether single precision cannot resolve this `noise`, which is in the link's units."""
    y = state.downlink.link.observations
    signal = total_energy(y) - noise * y[0].numel()
    return noise < state.grid.least_noise * signal


def needs_double(first: State) -> Bool[Tensor, " B"] | None:
    """Before any layer: the channels whose stated noise calls for it. None if no noise is stated, or none could."""
    link = first.downlink.link
    if link.known_noise is None or not _may_need_double(first):
        return None
    return (link.known_noise > 0) & is_lost_in_rounding(first, link.known_noise)


def _may_need_double(state: State) -> bool:
    return state.grid.least_noise > 0 and state.points.dtype == torch.float32


class DoublePrecision(Candidate):
    """The same problem again, where the noise that the fit has found is too weak."""

    def suspects(self, fit: Fit) -> Bool[Tensor, " B"] | None:
        posterior = fit.state.downlink
        if not _may_need_double(fit.state):
            return None
        return is_lost_in_rounding(fit.state, posterior.link.noise(posterior.noise_variance))

    def propose(self, fit: Fit) -> Proposal:
        return Proposal(replace(fit.problem, dtype=torch.complex128))

    def wins(self, old: Fit, new: Fit) -> Bool[Tensor, " B"]:
        """Always: the evidence of the old fit is as rounded as the fit."""
        return torch.ones_like(new.confirmed)
