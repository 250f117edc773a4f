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
from ...model.problem import Problem
from ..fit import Fit, typical_residual
from ..readout.noise_ceiling import noise_ceiling
from ..state import State, shared
from .challenge import Budget, Contender, Fallback, Proposal

_FEWEST = 24  # entries of y; fewer show no typical power
_ODDS = 5  # of log evidence against each loud place, beyond the log of their number
_MARGIN = 3  # of log evidence against any at all, since a rich channel's loudest entry would be lost
_THROUGHOUT = 3  # times the typical power, in half of a row's entries
_UNHELD_FITS = 2  # each leaves less of an impulse
_WORTH = 0.8  # a fit is tried if the noise would fall to this share


class _Noise(NamedTuple):
    """Each entry's variance over the typical one, and the log evidence that this costs."""

    ratios: Float[Tensor, "B T ..."]
    cost: Float[Tensor, " B"]


@dataclass(frozen=True)
class Outliers(Fallback):
    """y, less the noise that has `least` times the typical power."""

    least: float

    def suspects(self, best: Contender) -> Bool[Tensor, " B"] | None:
        state, shape = best.fit.state, best.fit.problem.y.shape
        if math.prod(shape[1:]) < _FEWEST or (uneven := _uneven(state, shape)) is None:
            return None
        powers = _powers(state, shape)
        evened = powers / _noise_of(powers, self.least).ratios
        has_floor = ~noise_ceiling(best.fit)[1]  # for outliers to stand on
        is_worth = evened.flatten(1).sum(1) < _WORTH * powers.flatten(1).sum(1)
        return uneven & has_floor & is_worth & ~_has_a_faulty_element(best.fit)

    def challenge(self, best: Contender, budget: Budget) -> list[Contender | None]:
        """A whole grid that is held to a stated variance mimics loud noise. Fits without that variance show it."""
        is_held = best.fit.problem.noise.level is not None and not best.fit.state.grid.exchanges
        if (tried := best.where(budget.allows(best.rows, 1 + _UNHELD_FITS * is_held))) is None:
            return []
        problem = tried.fit.problem
        unheld = replace(problem, noise=replace(problem.noise, level=None))
        excess, cost = self._excess(tried.fit, problem)
        for _ in range(_UNHELD_FITS * is_held):
            freed = budget.refit(tried, Proposal(replace(unheld, y=problem.y - excess)))
            excess, cost = self._excess(freed.fit, problem)
        rival = budget.refit(tried, Proposal(replace(problem, y=problem.y - excess)))
        return [rival.where(rival.fit.evidence() - cost > tried.fit.evidence() + _MARGIN)]

    def _excess(self, fit: Fit, problem: Problem) -> tuple[Complex[Tensor, "B T ..."], Float[Tensor, " B"]]:
        """What loud noise has added to the y of `problem`, by a `fit` of that y or a cleaner one; and its cost."""
        y, unit = problem.y, per_channel(fit.state.downlink.link.observation_unit, problem.y)
        whitener = None if problem.noise.is_white else problem.noise.whitener()
        removed = y - fit.problem.y
        removed = removed if whitener is None else through_pilots(whitener, removed.to(whitener))
        deviations = _residual(fit.state, y.shape) + removed / unit
        noise = _noise_of(squared(deviations) / per_channel(_typical(fit.state), y), self.least)
        excess = deviations * (1 - 1 / noise.ratios) * unit
        excess = excess if whitener is None else through_pilots(torch.linalg.inv(whitener), excess.to(whitener))
        return excess.to(y), noise.cost


def _residual(state: State, shape: Sequence[int]) -> Complex[Tensor, "B T ..."]:
    """Each entry of y, less what the others predict of it. Atoms that mimic an impulse would hide it otherwise."""
    posterior = state.downlink
    residual = posterior.residual * (posterior.loading / _left_by_the_fit(state))[:, None, None]
    return posterior.link.sensing.unflattened(residual, shape)


def _left_by_the_fit(state: State) -> Float[Tensor, " B"]:
    """The share of a change in one entry of y that stays in the residual, on average."""
    posterior = state.downlink
    return (posterior.loading * posterior.inverse_trace / posterior.length).clamp(min=1e-12)


def _typical(state: State) -> Float[Tensor, " B"]:
    """The power of an entry of `_residual`, but for loud ones."""
    return (typical_residual(state) / _left_by_the_fit(state).square()).maximum(state.downlink.link.stated_noise)


@shared
def _powers(state: State, shape: Sequence[int]) -> Float[Tensor, "B T ..."]:
    """Of the residual's entries, over the typical one."""
    powers = squared(_residual(state, shape))
    return powers / per_channel(_typical(state), powers)


@shared
def _uneven(state: State, shape: Sequence[int]) -> Bool[Tensor, " B"] | None:
    """Evening out cannot take the mean power far below the typical one. None if no channel could gain."""
    uneven = _powers(state, shape).flatten(1).mean(1) > _WORTH**-0.5
    return uneven if uneven.any() else None


def _noise_of(powers: Float[Tensor, "B T ..."], least: float) -> _Noise:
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
