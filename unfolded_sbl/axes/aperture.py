"""All the axes of a channel together."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .._base.threads import cached_property
from .axis import Axis, Coordinate, own_gains
from .streams import Streams


@dataclass(frozen=True)
class Aperture:
    """Where a channel samples the field. A path is a point u with the coordinates of each axis in turn.

    The station's antennas are the first axis, and frequency, if there is any, the last. Tensors are on the CPU.
    """

    axes: tuple[Axis, ...]

    @cached_property
    def coordinates(self) -> list[Coordinate]:
        """Where u is sought."""
        return [coordinate for axis in self.axes for coordinate in axis.coordinates]

    @cached_property
    def directional(self) -> bool:
        """Whether a path has one direction and nothing more, as in the paper."""
        return [axis.directional for axis in self.axes if axis.ranges] == [True]

    @cached_property
    def symmetric(self) -> int:
        """How many coordinates come before the delay."""
        return sum(len(axis.ranges) for axis in self.axes if not axis.one_sided)

    @cached_property
    def streams(self) -> int:
        """How many channels are fitted together. A path lies in one of them."""
        return math.prod(axis.size for axis in self.axes if isinstance(axis, Streams))

    @cached_property
    def spread(self) -> Float[Tensor, "D D"]:
        """The covariance of the entries' wavenumbers 2πp."""
        return torch.block_diag(*(4 * math.pi**2 / axis.size * axis.places.T @ axis.places for axis in self.axes))

    @cached_property
    def drifts(self) -> dict[int, Float[Tensor, " wanted"]]:
        """`Axis.drift`, by the numbers of the axes along which the estimate is wanted beyond the pilots."""
        drifts = {index: axis.drift().detach() for index, axis in enumerate(self.axes)}
        return {index: drift for index, drift in drifts.items() if drift.numpy().any()}

    @cached_property
    def is_partly_beyond(self) -> bool:
        """Whether some wanted entries lie beyond the pilots, and some among them."""
        return bool(self.drifts) and not any(drift.numpy().all() for drift in self.drifts.values())

    def split(self, points: Float[Tensor, "*L D"]) -> tuple[Tensor, ...]:
        """The coordinates of each axis."""
        return points.split([len(axis.ranges) for axis in self.axes], dim=-1)

    def wanted(self) -> "Aperture":
        """At the entries where the estimate is wanted; itself, if those are its own."""
        if all(axis.is_wanted_in_place for axis in self.axes):
            return self
        return Aperture(tuple(axis.where_wanted() for axis in self.axes))

    def retuned(self, ratio: float) -> "Aperture":
        """At this multiple of the carrier."""
        ratios = torch.tensor([ratio], dtype=torch.float64, device="cpu")
        return Aperture(tuple(axis.retuned(ratios) for axis in self.axes))

    def with_one_observation(self) -> "Aperture":
        """Where the second axis holds repeated observations."""
        return Aperture((self.axes[0], own_gains(1), *self.axes[2:]))

    def outside(self, points: Float[Tensor, "B L D"]) -> Float[Tensor, "B L"]:
        """Above 0 where no real path can lie."""
        pairs = zip(self.axes, self.split(points), strict=True)
        bounded = [axis.outside(part) for axis, part in pairs if type(axis).outside is not Axis.outside]
        return reduce(torch.maximum, bounded) if bounded else self.axes[0].outside(points)

    def meaning(self, points: Float[Tensor, "B L D"]) -> tuple[dict[str, Tensor], Complex[Tensor, "B L"]]:
        """`points` by their names in `Estimate`, and the phases that turn the weights of their atoms into gains."""
        meanings = [axis.meaning(own) for axis, own in zip(self.axes, self.split(points.double()), strict=True)]
        values = {name: value for meaning in meanings for name, value in meaning.values.items()}
        if "delays" in values:
            values["delays"] = values["delays"] - sum(meaning.lag for meaning in meanings)
        phase = points.new_zeros(points.shape[:2], dtype=torch.float64)
        for meaning in meanings:
            phase = phase + 2 * math.pi * meaning.cycles
        return {name: value.to(points) for name, value in values.items()}, torch.complex(phase.cos(), phase.sin())

    def locate(self, values: Mapping[str, Tensor]) -> Float[Tensor, "B L D"]:
        """The inverse of `meaning`."""
        axes = [axis for axis in self.axes if axis.ranges]
        if "delays" in values:
            values = {**values, "delays": values["delays"] + sum(a.meaning(a.locate(values)).lag for a in axes)}
        return torch.cat([axis.locate(values) for axis in axes], dim=2)
