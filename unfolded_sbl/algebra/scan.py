"""The matched filter at the points of a lattice, one axis at a time.

With many axes the lattice is too large to build. The longest coordinates are then filtered first, and only those of
their values go on at which the most power is found, whatever the other coordinates.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from .._base.constants import constant, indices
from .._base.linalg import energy
from ..axes import Axis
from ..axes.aperture import Aperture
from ..axes.axis import lattice
from ..axes.squint import squint_nodes
from .sensing import Sensing, selected

_ACCURACY = 0.3  # a scan only proposes points, so a bound this loose on its atoms is enough
_BUDGET = 2**20  # points: fewer are faster, and miss more of the faint paths


def scan_budget(sizes: Sequence[int]) -> int:
    """The most points that a scan builds, of a lattice with these `sizes` on its axes. Two axes always fit."""
    return max(_BUDGET, math.prod(sorted(sizes)[-2:]))


class _Stage(NamedTuple):
    """The filter of one axis. `masks` mark the entries of each of its gains, and `weights` even out ‖φ‖."""

    axis: int
    coordinates: range
    filter: Callable[[Tensor], Tensor]
    masks: Tensor | None
    weights: Float[Tensor, "#B cells"] | None


class Scanned(NamedTuple):
    """The power at each point, and for each coordinate, which of the lattice's values those have."""

    power: Float[Tensor, "B *lattice"]
    chosen: list[Int[Tensor, "#B values"]]


@dataclass(frozen=True)
class Scan:
    """|φᴴr|² / ‖φ‖² on the lattice of `lines`.

    Attributes:
        kept: how many values of each coordinate it keeps.
        squint: the axis that is scanned at several nodes, and their weights on each subcarrier.
    """

    lines: tuple[Tensor, ...]
    kept: tuple[int, ...]
    sensing: Sensing
    stages: tuple[_Stage, ...]
    squint: tuple[int, Tensor] | None

    @classmethod
    @torch.no_grad()
    def of(cls, aperture: Aperture, sensing: Sensing, lines: Sequence[Tensor], like: Tensor) -> "Scan":
        """The scan of a link. `like` gives the complex dtype and the device."""
        sensing = replace(sensing, maps=tuple(rows if rows is None else rows.detach() for rows in sensing.maps))
        nodes, squint, stages, first = squint_nodes(aperture, 1, _ACCURACY), None, [], 0
        for index, axis in enumerate(aperture.axes):
            own, tuned, first = range(first, first + len(axis.ranges)), axis, first + len(axis.ranges)
            if nodes is not None and axis.squints and squint is None:
                tuned, squint = axis.retuned(nodes[0]), (index, nodes[1].to(like.real))
            if index not in sensing.repeats:
                values, masks, matrix = lines[own.start : own.stop], axis.masks(like.device), sensing.matrix(index)
                even = index > 0 and masks is None and matrix is None
                weights = None if even else _weights(tuned, values, masks, matrix, like)
                masks = None if masks is None else masks.repeat(1, tuned.size // axis.size)
                stages.append(_Stage(index, own, tuned.scanner(values, like), masks, weights))
        kept = [len(line) for line in lines]
        budget = scan_budget([math.prod(kept[index] for index in stage.coordinates) for stage in stages])
        while math.prod(kept) > budget:
            longest = kept.index(max(kept))
            kept[longest] = kept[longest] * 7 // 8
        stages.sort(key=lambda stage: math.prod(kept[index] / len(lines[index]) for index in stage.coordinates))
        return cls(tuple(line.to(like.real) for line in lines), tuple(kept), sensing, tuple(stages), squint)

    def select(self, channels: Tensor) -> "Scan":
        """The scan of some of the channels."""
        stages = tuple(stage._replace(weights=selected(stage.weights, channels)) for stage in self.stages)
        return replace(self, sensing=self.sensing.select(channels), stages=stages)

    def __call__(
        self, residual: Complex[Tensor, "B T M"], favoured: Sequence[Tensor] = (), chosen: Sequence[Tensor] = ()
    ) -> Scanned:
        """The power that each point would explain, summed over its gains.

        Where it must narrow a coordinate, it takes the values `chosen`; or else adds `favoured`, [B, values], to the
        log likelihood of each that the power gives.
        """
        values = self.sensing.adjoint(residual * residual.shape[1] ** -0.5)
        if self.squint is not None:
            axis, blend = self.squint
            blend = blend.reshape(len(blend), *[1] * (values.ndim - axis - 2), -1)
            values = (values.unsqueeze(axis + 1) * blend).flatten(axis + 1, axis + 2)
        values = values.unsqueeze(1)  # for the gains
        taken = list(chosen) or [indices(len(line), line.device)[None] for line in self.lines]
        for stage in self.stages:
            values = values.movedim(stage.axis + 2, -1)
            if stage.masks is not None:
                values = (values[:, None] * _along(stage.masks[None], values[:, None], 1)).flatten(1, 2)
            values = stage.filter(values)
            values = values if stage.weights is None else values * _along(stage.weights, values, 0)
            lead = values.ndim - 1
            values = values.reshape(*values.shape[:-1], *(len(self.lines[index]) for index in stage.coordinates))
            for dim, index in enumerate(stage.coordinates, lead):
                if self.kept[index] < len(self.lines[index]):
                    if not chosen:
                        taken[index] = _strongest(values, dim, self.kept[index], favoured[index] if favoured else 0)
                    values = values.movedim(dim, -1)
                    values = values.take_along_dim(_along(taken[index], values, 0), -1).movedim(-1, dim)
            values = values.reshape(*values.shape[:lead], -1).movedim(-1, stage.axis + 2)
        power = _power(values).sum((1, *(index + 2 for index in self.sensing.repeats)))
        return Scanned(power.reshape(len(power), *self.kept), taken)

    def narrowed(self, values: Float[Tensor, "B all"], chosen: Int[Tensor, "#B kept"]) -> Float[Tensor, "B kept"]:
        """Of the `values` along one coordinate, those that it has `chosen`."""
        return values if chosen.shape[1] == values.shape[1] else values.take_along_dim(chosen, 1)

    def points(self, entries: Int[Tensor, "B L"], chosen: Sequence[Tensor]) -> Float[Tensor, "B L D"]:
        """The coordinates of `entries` of the flattened power."""
        strides = [math.prod(self.kept[axis + 1 :]) for axis in range(len(self.kept))]
        places = entries[..., None] // constant(strides, entries) % constant(self.kept, entries)
        coordinates = [
            line[place if taken.shape[1] == len(line) else taken.take_along_dim(place, 1)]
            for line, taken, place in zip(self.lines, chosen, places.unbind(2), strict=True)
        ]
        return torch.stack(coordinates, dim=2)


def _power(values: Tensor) -> Tensor:
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def _strongest(values: Tensor, dim: int, count: int, favour: Tensor | float) -> Int[Tensor, "B count"]:
    """The places along `dim` with the most power, in their order."""
    power = _power(values).movedim(dim, 1).flatten(2)
    total = power.sum(2)
    # Noise alone spreads a sum of n powers by 1 / √n of its mean, and most places hold nothing else.
    spread = total.median(1, keepdim=True).values / math.sqrt(power.shape[2])
    return (total + spread * favour).topk(count).indices.sort().values


def _along(values: Tensor, like: Tensor, lead: int) -> Tensor:
    """With the axes of `values` up to `lead` at the front of `like`, and the one after them at its end."""
    return values.reshape(*values.shape[: lead + 1], *[1] * (like.ndim - lead - 2), -1)


def _weights(
    axis: Axis, lines: Sequence[Tensor], masks: Tensor | None, matrix: Tensor | None, like: Tensor
) -> Float[Tensor, "#B cells"]:
    """1 over the root of the mean power of the rows that each point gives, over the nodes and the gains."""
    power = like.real.new_ones(1, 1)
    if matrix is not None:
        rows = matrix if masks is None else (matrix[:, None] * masks[:, None]).flatten(1, 2)
        rows = rows * matrix.shape[1] ** -0.5
        if rows.shape[1] > rows.shape[2]:
            rows = torch.linalg.qr(rows, mode="r").R
        responses = axis.response(lattice(lines).to(like.real))
        power = energy(responses.reshape(-1, rows.shape[2]) @ rows.mT).unflatten(1, (len(responses), -1)).mean(2)
    power = power if masks is None else power / len(masks)
    return (power + 0.01 * power.mean(1, keepdim=True)).rsqrt()  # lest what the pilots barely see be blown up


def peaks(power: Float[Tensor, "B *lattice"], count: int) -> tuple[Float[Tensor, "B L"], Int[Tensor, "B L"]]:
    """The heights and flat indices of the `count` highest local maxima; heights of −inf if there are fewer."""
    highest = power
    for axis in range(1, power.ndim):
        highest = torch.maximum(highest, torch.maximum(highest.roll(1, axis), highest.roll(-1, axis)))
    heights, entries = power.masked_fill(power != highest, -math.inf).flatten(1).topk(min(count, power[0].numel()))
    return heights, entries
