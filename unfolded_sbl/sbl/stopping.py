"""Running layers until each channel has settled."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from .._base.constants import indices
from .._base.devices import is_time_to_ask, rows_for
from .state import State, widened

_CHANCE = 2  # of log likelihood for each coordinate of each path, which new noise alone lets a step gain
_FALLING = 0.8

#: From the states before and after a layer, and the channels that they hold, to which of those should go on.
Rule = Callable[[State, State, Int[Tensor, " B"]], Bool[Tensor, " B"]]


def through_layers(
    state: State, layers: Iterable[Callable[[State], State]], rules: Sequence[Rule]
) -> Iterator[tuple[State, Bool[Tensor, " B"]]]:
    """The state after each layer, and which channels it worked on. A channel stops once any rule says so.

    The CPU drops a finished channel at once. An accelerator carries it along, masked, while that keeps the shapes.
    """
    batch, device = len(state.points), state.points.device
    running = state
    channels = indices(batch, device)  # that `running` holds
    everything = active = torch.ones_like(channels, dtype=torch.bool)
    is_masked = False
    for done, layer in enumerate(layers, 1):
        start, running = running, layer(running)
        going_on = reduce(torch.logical_and, (rule(start, running, channels) for rule in rules), active)
        moving = None
        if (rules or running.grid.exchanges) and is_time_to_ask(done, device):
            # This is all that a layer reads from the device.
            atoms, moving = torch.stack([(running.atom_count * active).max(), going_on.sum()]).tolist()
            running = running.trimmed(atoms)
        if is_masked or len(channels) < batch:
            state = state.merged(channels, running, active if is_masked else None)
            yield state, (~everything).index_copy(0, channels, active)
        else:
            state = running
            yield state, everything
        if moving == 0:
            return
        active = going_on
        if moving is not None and (carried := rows_for(moving, device)) < len(channels):
            rows = going_on.argsort(descending=True, stable=True)[:carried]
            running, channels, active = running.select(rows), channels[rows], going_on[rows]
        is_masked = bool(rules) and moving != len(channels)


@dataclass(frozen=True)
class StillChanging:
    """Whether the prior variances changed by more than the share `tolerance`."""

    tolerance: float

    def __call__(self, start: State, state: State, channels: Int[Tensor, " B"]) -> Bool[Tensor, " B"]:
        before, after = start.downlink.variances, state.downlink.variances
        places = max(before.shape[1], after.shape[1])
        return (widened(after, places) - widened(before, places)).norm(dim=1) > self.tolerance * before.norm(dim=1)


def still_catching_up(start: State, state: State, channels: Int[Tensor, " B"]) -> Bool[Tensor, " B"]:
    """Whether a fit that continues from earlier paths still moves them, or lowers its noise, by more than chance."""
    before = start.downlink
    assert state.last_steps is not None
    moves = (state.last_steps * before.link.sharpness).square().sum(2)
    strengths = state.downlink.variances * (before.draws * before.link.mean_norm / before.gains)
    gain = (strengths * moves).sum(1) / before.loading
    by_chance = _CHANCE * state.grid.dimensions * (1 + (before.variances * before.sparsity).sum(1))
    return (gain > by_chance) | (state.downlink.noise_variance < _FALLING * before.noise_variance)


class StillRising:
    """Whether the log evidence has not settled. It is read at the layer's start, whose posterior is at hand.

    A state that continues from a settled one has no stalls to sit out, so its first idle layer is its last.
    """

    def __init__(self, first: State, evidence: Callable[[State], Float[Tensor, " B"]]) -> None:
        self._evidence = evidence
        patience = first.grid.patience if first.layer == 0 else 1
        self._latest = first.points.new_full((len(first.points), patience), -math.inf)

    def __call__(self, start: State, state: State, channels: Int[Tensor, " B"]) -> Bool[Tensor, " B"]:
        evidence = self._evidence(start).detach()
        slot = start.layer % self._latest.shape[1]
        change = evidence - self._latest[channels, slot]
        self._latest[channels, slot] = evidence
        return (change > start.grid.least_rise(start.downlink)) | (change < -start.grid.setback)
