"""When a channel stops. A rule maps the states before and after a layer to which of their channels go on."""

import math
from collections.abc import Callable

from jaxtyping import Bool, Float, Int
from torch import Tensor

from .state import State, widened


def still_changing(tolerance: float, start: State, state: State) -> Bool[Tensor, " B"]:
    """Whether the prior variances changed by more than this share."""
    before, after = start.downlink.variances, state.downlink.variances
    places = max(before.shape[1], after.shape[1])
    return (widened(after, places) - widened(before, places)).norm(dim=1) > tolerance * before.norm(dim=1)


class StillRising:
    """Whether the log evidence has not settled. It is read at the layer's start, whose posterior is at hand."""

    def __init__(self, first: State, evidence: Callable[[State], Float[Tensor, " B"]]) -> None:
        self._evidence, self._latest = (
            evidence,
            first.points.new_full((len(first.points), first.grid.patience), -math.inf),
        )

    def __call__(self, start: State, channels: Int[Tensor, " B"]) -> Bool[Tensor, " B"]:
        evidence, slot = self._evidence(start).detach(), start.layer % start.grid.patience
        change = evidence - self._latest[channels, slot]
        self._latest[channels, slot] = evidence
        own = start.downlink
        freedom = (own.unexplained / own.loading).detach()
        return (change > start.grid.least_rise(freedom)) | (change < -start.grid.setback)
