"""When a channel has had enough layers, and how it leaves its batch."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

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


@dataclass(frozen=True)
class Stopping:
    """With the defaults, every channel goes through all layers. `UnfoldedSBL` describes the options.

    Attributes:
        settles: stop where the `gain_forecast` expects little more; or without one, where the evidence has settled.
        isolated: leave nothing that is computed in the states, which are being kept for the backward pass.
    """

    tolerance: float | None = None
    settles: bool = False
    gain_forecast: Any = None
    isolated: bool = False

    def rules(self, first: State) -> list[Rule]:
        """Those for a run from this state. A channel stops once any of them says so."""
        rules: list[Rule] = [] if self.tolerance is None else [partial(_still_changing, self.tolerance)]
        if self.settles and self.gain_forecast is None:
            rules.append(_StillRising(first))
        elif self.settles:
            rules.append(partial(_worthwhile, self.gain_forecast, first.layer > 0))
        return [partial(_on_copies, rule) for rule in rules] if self.isolated else rules


class Progress:
    """A batch on its way through the layers.

    The CPU drops a finished channel at once. An accelerator carries it along, masked, while that keeps the shapes.

    Attributes:
        state: of all channels, each as its latest layer left it.
        running: of those that the next layer is to work on.
        layers: how many each channel has gone through.
    """

    def __init__(self, state: State, stopping: Stopping) -> None:
        self.state = self.running = state
        self._rules, self._done = stopping.rules(state), 0
        self._channels = indices(len(state.points), state.points.device)  # that `running` holds
        self._active = torch.ones_like(self._channels, dtype=torch.bool)
        self._is_masked = self.is_over = False
        self.layers = torch.zeros_like(self._channels)

    def advance(self, after: State) -> None:
        """Take the state that a layer has made of `running`."""
        channels, active, device = self._channels, self._active, after.points.device
        going_on = reduce(torch.logical_and, (rule(self.running, after, channels) for rule in self._rules), active)
        self.layers, self._done, moving = self.layers.index_add(0, channels, active.long()), self._done + 1, None
        if (self._rules or after.grid.trims) and is_time_to_ask(self._done, device):
            # This is all that a layer reads from the device.
            atoms, moving = torch.stack([(after.atom_count * active).max(), going_on.sum()]).tolist()
            after = after.trimmed(atoms)
        is_whole = len(channels) == len(self.layers) and not self._is_masked
        self.state = after if is_whole else self.state.merged(channels, after, active if self._is_masked else None)
        self.running, self._active, self.is_over = after, going_on, moving == 0
        if moving and (carried := rows_for(moving, device)) < len(channels):
            rows = going_on.argsort(descending=True, stable=True)[:carried]
            self.running, self._channels, self._active = after.select(rows), channels[rows], going_on[rows]
        self._is_masked = bool(self._rules) and moving != len(self._channels)


@torch.no_grad()
def _on_copies(rule: Rule, before: State, after: State, channels: Tensor) -> Bool[Tensor, " B"]:
    return rule(before.recomputed(), after.recomputed(), channels)


def _still_changing(tolerance: float, before: State, after: State, channels: Tensor) -> Bool[Tensor, " B"]:
    """Whether the prior variances changed by more than the share `tolerance`."""
    old, new = before.downlink.variances, after.downlink.variances
    places = max(old.shape[1], new.shape[1])
    return (widened(new, places) - widened(old, places)).norm(dim=1) > tolerance * old.norm(dim=1)


def _worthwhile(forecast: Any, is_resumed: bool, before: State, after: State, channels: Tensor) -> Bool[Tensor, " B"]:
    """The `forecast` takes a late layer for a settled one, which a fit that has resumed need not be."""
    worthwhile = forecast.worthwhile(after)
    return worthwhile | _still_catching_up(before, after) if is_resumed else worthwhile


def _still_catching_up(before: State, after: State) -> Bool[Tensor, " B"]:
    """Whether a fit that continues from earlier paths still moves them, finds others or lowers its noise."""
    old = before.downlink
    assert after.last_steps is not None
    moves = (after.last_steps * old.link.sharpness).square().sum(2)
    strengths = after.downlink.variances * (old.draws * old.link.mean_norm / old.gains)
    gain = (strengths * moves).sum(1) / old.loading
    gain = gain.maximum(after.downlink.log_likelihood - old.log_likelihood)
    by_chance = _CHANCE * after.grid.dimensions * (1 + (old.variances * old.sparsity).sum(1))
    return (gain > by_chance) | (after.downlink.noise_variance < _FALLING * old.noise_variance)


class _StillRising:
    """Whether the log evidence has not settled. It is read before the layer, where the posterior is at hand.

    A working set that continues from a settled one admits a new path at once, so its first idle layer is its last.
    On a whole grid, that path must grow from an idle point, and there is a stall to sit out.
    """

    def __init__(self, first: State) -> None:
        patience = 1 if first.layer > 0 and first.grid.exchanges else first.grid.patience
        self._latest: Float[Tensor, "B patience"] = first.points.new_full((len(first.points), patience), -math.inf)

    def __call__(self, before: State, after: State, channels: Int[Tensor, " B"]) -> Bool[Tensor, " B"]:
        evidence = before.log_evidence.detach()
        slot = before.layer % self._latest.shape[1]
        change = evidence - self._latest[channels, slot]
        self._latest[channels, slot] = evidence
        return (change > before.grid.least_rise(before.downlink)) | (change < -before.grid.setback)
