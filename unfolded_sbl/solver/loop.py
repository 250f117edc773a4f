"""Running layers until each channel has settled."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from .state import State, widened

_CHANCE = 2  # of log likelihood for each coordinate of each path, which new noise alone lets a step gain
_FALLING = 0.8

#: From the states before and after a layer, and the channels that they hold, to which of those should go on.
Rule = Callable[[State, State, Int[Tensor, " B"]], Bool[Tensor, " B"]]


def through_layers(
    state: State, layers: Iterable[Callable[[State], State]], rules: Sequence[Rule]
) -> Iterator[tuple[State, Int[Tensor, " running"]]]:
    """The state after each layer, and the channels that it worked on. A channel stops once any rule says so."""
    running = state
    channels = torch.arange(len(state.points), device=state.points.device)
    for layer in layers:
        start, running = running, layer(running)
        verdicts = [rule(start, running, channels) for rule in rules]
        going_on = torch.stack([torch.ones_like(channels, dtype=torch.bool), *verdicts]).all(0)
        # This is all that a layer reads from the device.
        atoms, moving = torch.stack([running.atom_count.max(), going_on.sum()]).tolist()
        running = running.trimmed(atoms)
        state = running if len(channels) == len(state.points) else state.merged(channels, running)
        yield state, channels
        if moving == 0:
            return
        if moving < len(channels):
            rows = going_on.argsort(descending=True, stable=True)[:moving]
            running, channels = running.select(rows), channels[rows]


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
