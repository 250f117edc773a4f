"""One scan of y, as a table in which remembered paths can be looked up."""

from typing import cast

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from ...algebra.link import Link
from ...algebra.scan import Scan


class PowerMap:
    """The power that y shows on the lattice of the `known` coordinates, at the best values of all others.

    Places are counted in steps of that lattice, which has these `sizes`. They wrap round, as aliases do.
    """

    def __init__(self, link: Link, known: list[int], sizes: list[int]) -> None:
        power, kept = cast(Scan, link.scan)(link.observations.detach())
        if others := [index + 1 for index in range(power.ndim - 1) if index not in known]:
            power = power.amax(others)
        self._power, self._sizes, self._kept = power, sizes, [kept[index] for index in known]
        self._slots = [_slots(own, size) for own, size in zip(self._kept, sizes, strict=True)]

    def at(self, places: Float[Tensor, "#B *some leading"]) -> Float[Tensor, "B *some"]:
        """At the nearest points. If the `places` have no delay, it is that of the best one."""
        return self._read(self._power if places.shape[-1] == len(self._sizes) else self._power.amax(-1), places)

    def best_delays(self, directions: Float[Tensor, "B C D"]) -> Float[Tensor, "B C"]:
        """Where the power toward these `directions` is greatest: between the lattice's delays, by a parabola."""
        peak, slot = self._power.max(-1, keepdim=True)
        before, after = (self._power.gather(-1, (slot + side) % self._power.shape[-1]) for side in (-1, 1))
        between = ((after - before) / (2 * (2 * peak - before - after)).clamp(min=1e-30))[..., 0]
        delays = self._kept[-1].take_along_dim(slot.flatten(1), 1).reshape(between.shape) + between
        return self._read(delays, directions)

    def _read(self, values: Tensor, places: Tensor) -> Tensor:
        index = places.new_zeros(1, 1, dtype=torch.long)
        for axis, column in enumerate(places.flatten(1, -2).unbind(2)):
            place = column.round().remainder(self._sizes[axis]).long()
            if (slots := self._slots[axis]) is not None:
                place = slots.take_along_dim(place, 1)
                values = pad(values, [0, 0] * (values.ndim - axis - 2) + [0, 1])
            index = index * values.shape[axis + 1] + place
        return values.flatten(1).gather(1, index.expand(len(values), -1)).reshape(-1, *places.shape[1:-1])


def _slots(kept: Int[Tensor, "#B kept"], size: int) -> Int[Tensor, "B size"] | None:
    """A large scan keeps only some values of a coordinate. The others are sent to one more slot, which holds 0."""
    if kept.shape[1] == size:
        return None
    numbers = torch.arange(kept.shape[1], device=kept.device).expand_as(kept)
    return kept.new_full((len(kept), size), kept.shape[1]).scatter(1, kept, numbers)
