"""Noise with a variance of its own on some entries, subcarriers or soundings, as impulses have.

Weights on single entries would break the factored algebra. So this takes a step of expectation maximisation, in which
the noise is white: each loud entry of y moves toward what the fit expects there, as far as its noise stands out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from ..._base.linalg import squared
from ..._base.records import per_channel
from ...model.pilots import through_pilots
from ..fit import Fit, typical_residual
from ..readout.noise_ceiling import noise_ceiling
from ..state import State, shared
from .challenge import Contender, OneTry, Proposal

_FEWEST = 24  # entries of y; fewer show no typical power
_ODDS = 5  # of log evidence against each loud place, beyond the log of their number
_MARGIN = 3  # of log evidence against any at all, since a rich channel's loudest entry would be lost
_THROUGHOUT = 3  # times the typical power, in half of a row's entries
_WORTH = 0.8  # a fit is tried if the noise would fall to this share


class _Noise(NamedTuple):
    """Each entry's variance over the typical one, and the log evidence that this costs."""

    ratios: Float[Tensor, "B T ..."]
    cost: Float[Tensor, " B"]


@dataclass(frozen=True)
class Outliers(OneTry):
    """y, less the noise that has `least` times the typical power."""

    least: float

    def suspects(self, best: Contender) -> Bool[Tensor, " B"] | None:
        if best.fit.problem.y[0].numel() < _FEWEST:
            return None
        if (uneven := _uneven(best.fit.state, best.fit.problem.y.shape)) is None:
            return None
        powers = _powers(best.fit.state, best.fit.problem.y.shape)
        evened = powers / _noise_of(best.fit, self.least).ratios
        has_floor = ~noise_ceiling(best.fit)[1]  # for outliers to stand on
        is_worth = evened.flatten(1).sum(1) < _WORTH * powers.flatten(1).sum(1)
        return uneven & has_floor & is_worth & ~_has_a_faulty_element(best.fit)

    def propose(self, fit: Fit) -> Proposal:
        problem, noise = fit.problem, _noise_of(fit, self.least)
        excess = (
            _residual(fit.state, problem.y.shape)
            * (1 - 1 / noise.ratios)
            * per_channel(fit.state.downlink.link.observation_unit, noise.ratios)
        )
        if not problem.noise.is_white:
            excess = through_pilots(torch.linalg.inv(problem.noise.whitener()), excess.to(torch.complex128))
        return Proposal(replace(problem, y=problem.y - excess.to(problem.y)))

    def wins(self, old: Fit, new: Fit) -> Bool[Tensor, " B"]:
        return new.evidence() - _noise_of(old, self.least).cost > old.evidence() + _MARGIN


def _residual(state: State, shape: Sequence[int]) -> Complex[Tensor, "B T ..."]:
    """Each entry of y, less what the others predict of it. Atoms that mimic an impulse would hide it otherwise."""
    posterior = state.downlink
    residual = posterior.residual * (posterior.loading / _left_by_the_fit(state))[:, None, None]
    return posterior.link.sensing.unflattened(residual, shape)


def _left_by_the_fit(state: State) -> Float[Tensor, " B"]:
    """The share of a change in one entry of y that stays in the residual, on average."""
    posterior = state.downlink
    return (posterior.loading * posterior.inverse_trace / posterior.length).clamp(min=1e-12)


@shared
def _powers(state: State, shape: Sequence[int]) -> Float[Tensor, "B T ..."]:
    """Of the residual's entries, over the typical one."""
    powers, left = squared(_residual(state, shape)), _left_by_the_fit(state)
    typical = (typical_residual(state) / left.square()).maximum(state.downlink.link.stated_noise)
    return powers / per_channel(typical, powers)


@shared
def _uneven(state: State, shape: Sequence[int]) -> Bool[Tensor, " B"] | None:
    """Evening out cannot take the mean power far below the typical one. None if no channel could gain."""
    uneven = _powers(state, shape).flatten(1).mean(1) > _WORTH**-0.5
    return uneven if uneven.any() else None


def _noise_of(fit: Fit, least: float) -> _Noise:
    powers = _powers(fit.state, fit.problem.y.shape)
    axes = [axis for axis in range(2, powers.ndim) if powers.shape[axis] > 2]
    slices = [[other for other in range(1, powers.ndim) if other != axis] for axis in axes]
    ratios, cost = torch.ones_like(powers), powers.new_zeros(len(powers))
    for over in [*filter(None, slices), []]:  # whole soundings or subcarriers, and then single entries
        means = (powers / ratios).mean(over, keepdim=True) if over else powers / ratios
        places = means[0].numel()
        draws, penalty = powers[0].numel() / places, math.log(places) + _ODDS
        loud = (means > least) & (draws * (means - 1 - means.clamp(min=1).log()) > penalty)
        ratios, cost = ratios * means.where(loud, 1), cost + penalty * loud.flatten(1).sum(1)
    return _Noise(ratios, cost + (ratios.log() + (ratios > 1)).flatten(1).sum(1))


def _has_a_faulty_element(fit: Fit) -> Bool[Tensor, " B"]:
    """Whether an element's misfit belongs to the channel. It lasts throughout its row, or else takes power away."""
    state, shape = fit.state, fit.problem.y.shape
    rows = _powers(state, shape).reshape(*shape[:2], -1)
    is_an_element = ((fit.problem.pattern.X != 0).sum(3) == 1).all(1)
    if rows.shape[2] > 1:
        middle = rows.median(2).values
        return ((middle > _THROUGHOUT) & (_THROUGHOUT * middle > rows.mean(2)) & is_an_element).any(1)
    y = state.downlink.link.sensing.unflattened(state.downlink.link.observations, shape)
    is_weak = (squared(y) < squared(y - _residual(state, shape))).flatten(1)
    return (is_weak & is_an_element).gather(1, rows.argmax(1))[:, 0]
