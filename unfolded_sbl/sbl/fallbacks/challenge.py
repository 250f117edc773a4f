"""The one loop around the stack: each fallback in turn may challenge the best fit so far.

A fallback is another model of the same data, or another start. It owns its gate (`suspects`), its change to the problem
(`propose`), its prior odds (`margin`) and the way back from its answer to the caller's (`Change.undo`).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from ..._base.records import ByChannel, rows_of
from ...model.estimate import Answer
from ...model.problem import Problem
from ..fit import Fit
from ..stack import Stack
from ..state import State
from ..warm_start import Seed

MOST_FITS = 10  # of one channel
AGAINST_CROWDS = 1.5  # atoms that crowd together to mimic another model come cheap, so they count so many times


class Change(ByChannel, ABC):
    """How a problem differs from the one that it was made from, as far as that shows in the answer."""

    @abstractmethod
    def undo(self, answer: Answer) -> Answer:
        """From the answer to the changed problem, that to the earlier one."""


def undone(changes: Sequence[Change], answer: Answer) -> Answer:
    """The answer to the problem as it was before all these `changes`."""
    for change in reversed(changes):
        answer = change.undo(answer)
    return answer


def marks(answer: Answer) -> Bool[Tensor, " B"]:
    """True for each channel, for the field that says that a fallback has won."""
    return torch.ones(len(answer["channel"]), dtype=torch.bool, device=answer["channel"].device)


class Proposal(NamedTuple):
    """A problem to fit, where to `begin` if not as usual, and the `change` that the answer must then undo."""

    problem: Problem
    begin: State | Seed | None = None
    change: Change | None = None


@dataclass(frozen=True)
class Contender:
    """A fit of these `rows` of a part, and the `changes` that have led to its problem."""

    rows: Int[Tensor, " B"]
    fit: Fit
    changes: tuple[Change, ...]

    def where(self, chosen: Bool[Tensor, " B"]) -> "Contender | None":
        """Of the `chosen` channels; None if there are none."""
        channels = chosen.nonzero()[:, 0]
        if len(channels) in (0, len(chosen)):
            return self if len(channels) else None
        changes = tuple(rows_of(change, channels) for change in self.changes)
        return Contender(self.rows[channels], self.fit.select(channels), changes)


class Budget:
    """Runs the stack for the fallbacks, and counts the `fits` and the `layers` that each channel has had."""

    def __init__(self, stack: Stack, first: Fit) -> None:
        self._stack, self.fits, self.layers = stack, torch.ones_like(first.layers), first.layers

    def allows(self, rows: Int[Tensor, " B"], fits: int = 1) -> Bool[Tensor, " B"]:
        """Which of these channels may have so many more `fits`."""
        return self.fits[rows] + fits <= MOST_FITS

    def refit(self, old: Contender, proposal: Proposal) -> Contender:
        """The rival of `old`."""
        fit = self._stack.fit(proposal.problem, proposal.begin)
        self.fits = self.fits.index_add(0, old.rows, torch.ones_like(old.rows))
        self.layers = self.layers.index_add(0, old.rows, fit.layers)
        return replace(
            old, fit=fit, changes=old.changes if proposal.change is None else (*old.changes, proposal.change)
        )


class Fallback(ABC):
    """It must not read a fit under `no_grad`: what a posterior computes then is kept, and would cut the gradient."""

    @abstractmethod
    def suspects(self, best: Contender) -> Bool[Tensor, " B"] | None:
        """The channels on which it is worth a fit. None if the problem is not of a kind that it serves."""

    @abstractmethod
    def challenge(self, best: Contender, budget: Budget) -> Sequence[Contender | None]:
        """What is to replace some or all channels of `best`, which holds suspects alone."""


class OneTry(Fallback):
    """A fallback that makes one further fit, and lets the evidence decide.

    Attributes:
        margin: the log evidence that it must gain. That is the log of the prior odds against it, and may be negative.
        penalty_scale: on both sides, the penalty of each path counts so many times.
    """

    margin = 0.0
    penalty_scale = 1.0

    @abstractmethod
    def propose(self, fit: Fit) -> Proposal:
        """What to try in place of `fit`."""

    def wins(self, old: Fit, new: Fit) -> Bool[Tensor, " B"]:
        """Where the fit of its proposal is to be preferred."""
        return new.evidence(self.penalty_scale) > old.evidence(self.penalty_scale) + self.margin

    def challenge(self, best: Contender, budget: Budget) -> Sequence[Contender | None]:
        rival = budget.refit(best, self.propose(best.fit))
        return [rival.where(self.wins(best.fit, rival.fit))]


def winners(first: Contender, fallbacks: Iterable[Fallback], budget: Budget) -> list[Contender]:
    """What stands once each of the `fallbacks` has had its turn. They hold each channel of `first` once."""
    standing = [first]
    for fallback in fallbacks:
        standing = [winner for best in standing for winner in _round(best, fallback, budget)]
    return standing


def _round(best: Contender, fallback: Fallback, budget: Budget) -> list[Contender]:
    suspects = fallback.suspects(best)
    tried = None if suspects is None else best.where(suspects & budget.allows(best.rows))
    won = [] if tried is None else [winner for winner in fallback.challenge(tried, budget) if winner is not None]
    if not won:
        return [best]
    others = best.where(~torch.isin(best.rows, torch.cat([winner.rows for winner in won])))
    return won if others is None else [others, *won]
