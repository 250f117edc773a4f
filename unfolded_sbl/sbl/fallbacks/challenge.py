"""The one loop around the stack: fit, let each candidate challenge the fit, and keep what the evidence prefers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from ..._base.records import joined
from ...model.problem import Problem
from ..fit import Fit
from ..state import State
from ..warm_start import Seed

MOST_FITS = 10  # of one channel
AGAINST_CROWDS = 1.5  # atoms that crowd together to mimic another model come cheap, so they count so many times


class Proposal(NamedTuple):
    """A problem to fit, and where to begin if not as usual: in a given state, or from given paths."""

    problem: Problem
    start: State | None = None
    paths: Seed | None = None


class Candidate(ABC):
    """Another model of the data, or another start, that may explain some channels better.

    It must not read a fit under `torch.no_grad`: what a posterior computes then is kept, and would cut the gradient.

    Attributes:
        margin: the log evidence that it must gain. That is the log of the prior odds against it.
        penalty_scale: paths count so many times their penalty on both sides.
    """

    margin = 0.0
    penalty_scale = 1.0

    @abstractmethod
    def suspects(self, fit: Fit) -> Bool[Tensor, " B"] | None:
        """The channels on which it is worth a fit. None if the problem is not of a kind that it serves."""

    @abstractmethod
    def propose(self, fit: Fit) -> Proposal:
        """What to try in place of `fit`, which holds suspects alone."""

    def wins(self, old: Fit, new: Fit) -> Bool[Tensor, " B"]:
        """Where the fit of its proposal is to be preferred."""
        return new.evidence(self.penalty_scale) > old.evidence(self.penalty_scale) + self.margin

    def settle(self, fit: Fit, rows: Int[Tensor, " tried"], old: Fit, new: Fit) -> list[Fit]:
        """The fits that stand, once those `rows` of `fit`, which `old` holds, have been tried as `new`."""
        won = self.wins(old, new).nonzero()[:, 0]
        if len(won) == 0:
            return [fit]
        winner = self.succeeding(old.select(won), new.select(won))
        kept = torch.ones_like(fit.confirmed).index_fill(0, rows[won], False).nonzero()[:, 0]
        return [fit.select(kept), winner] if len(kept) else [winner]

    def succeeding(self, old: Fit, new: Fit) -> Fit:
        """`new`, with what it inherits from the fit that it has beaten."""
        return new if old.located is None else replace(new, located=old.located)


@dataclass(frozen=True)
class Outcome:
    """The winning fits, which hold each channel once, and what was spent on each channel."""

    winners: list[Fit]
    fits: Int[Tensor, " B"]
    layers: Int[Tensor, " B"]


def drive(solve: Callable[[Proposal], Fit], firsts: list[Fit], candidates: Iterable[Candidate]) -> Outcome:
    """Try the `candidates` in turn, each against what the earlier ones have left standing."""
    layers = joined([(first.channels, first.layers) for first in firsts], sum(map(len, firsts)))
    fits = torch.ones_like(layers)

    def challenged(fit: Fit, candidate: Candidate) -> list[Fit]:
        suspects = candidate.suspects(fit)
        if suspects is None:
            return [fit]
        rows = (suspects & (fits[fit.channels] < MOST_FITS)).nonzero()[:, 0]
        if len(rows) == 0:
            return [fit]
        old = fit.select(rows)
        new = replace(solve(candidate.propose(old)), channels=old.channels)
        fits[new.channels] += 1
        layers[new.channels] += new.layers
        return candidate.settle(fit, rows, old, new)

    standing = firsts
    for candidate in candidates:
        standing = [part for fit in standing for part in challenged(fit, candidate)]
    return Outcome(standing, fits, layers)
