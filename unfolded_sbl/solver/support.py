"""The support: one set of atoms. A policy says where they start, how far they move, and whether they come and go."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ..axes.aperture import Aperture
from ..base.threads import cached_property

HYPERPRIOR = 1e-4  # the paper's a and b
VACANT = 1e-20  # the prior variance of a place that holds no atom
_RISE = 0.04  # less takes more layers, and gains only at a high SNR


@dataclass(frozen=True)
class Support:
    """L points, each with the D coordinates of `aperture`. Unless a policy says otherwise, all are there throughout.

    Attributes:
        start: the points before any step.
        interval: the distance between neighbours along each coordinate; the first is the paper's r_θ.
        exchanges: it starts empty, and each layer sheds and admits atoms.
        setback: a channel has not settled if its latest layers have lowered its log evidence by more than this.
    """

    aperture: Aperture
    start: Float[Tensor, "L D"]
    interval: tuple[float, ...]

    exchanges: ClassVar[bool] = False
    setback: ClassVar[float] = math.inf

    @property
    def dimensions(self) -> int:
        """D."""
        return len(self.interval)

    @property
    def reach(self) -> float:
        """A bound on each coordinate u, however the points move."""
        return 1.0

    def to(self, like: Tensor) -> "Support":
        """In the type of `like`, and on its device."""
        return replace(self, start=self.start.to(like))

    def confine(self, points: Float[Tensor, "B L D"]) -> Float[Tensor, "B L D"]:
        """Bring points back that have moved too far."""
        return points

    def directions(self, points: Float[Tensor, "B L D"]) -> Float[Tensor, "B L D"]:
        """The aperture's coordinates u of `points`."""
        return points

    def tangent(self, points: Float[Tensor, "B L D"], axis: int) -> Float[Tensor, "B L D"]:
        """The derivative of `directions` with respect to one coordinate."""
        return torch.eye(self.dimensions, dtype=points.dtype, device=points.device)[axis].expand_as(points)

    def occupied(self, variances: Float[Tensor, "B L"]) -> Bool[Tensor, "B L"] | None:
        """Which places hold an atom; None if all always do."""
        return None

    @property
    def fresh_layers(self) -> int:
        """In so many first layers each block needs a fresh posterior. On a plane, the first steps are that large."""
        return 0 if self.dimensions == 1 else 5

    @property
    def patience(self) -> int:
        """A channel has settled once so many layers have raised its log evidence by less than `least_rise`."""
        return 5 if self.dimensions == 1 else 10

    def least_rise(self, freedom: Float[Tensor, " B"]) -> Tensor | float:
        """For a fit with so many degrees of `freedom`.

        Once ĥ has settled, a line's grid still gains by fitting noise. A plane's may stall long before it has.
        """
        return _RISE * freedom if self.dimensions == 1 else 1

    def log_prior(self, variances: Float[Tensor, "B L"], noises: Sequence[Tensor]) -> Float[Tensor, " B"]:
        """ln p(α, γ), up to a constant."""
        variances = torch.cat([variances, torch.stack(list(noises), dim=1)], dim=1)
        return -HYPERPRIOR * (variances.log() + 1 / variances).sum(1)


@dataclass(frozen=True)
class AngleGrid(Support):
    """The paper's coordinates: azimuth θ = ϑ + β and, for a planar array, elevation φ."""

    def directions(self, points: Float[Tensor, "B L D"]) -> Float[Tensor, "B L D"]:
        if self.dimensions == 1:
            return points.sin()
        azimuth, elevation = points.unbind(-1)
        return elevation.cos()[..., None] * torch.stack([azimuth.sin(), -azimuth.cos()], dim=-1)

    def tangent(self, points: Float[Tensor, "B L D"], axis: int) -> Float[Tensor, "B L D"]:
        if self.dimensions == 1:
            return points.cos()
        azimuth, elevation = points.unbind(-1)
        if axis == 0:
            return elevation.cos()[..., None] * torch.stack([azimuth.cos(), azimuth.sin()], dim=-1)
        return elevation.sin()[..., None] * torch.stack([-azimuth.sin(), azimuth.cos()], dim=-1)


@dataclass(frozen=True)
class Lattice(Support):
    """A regular lattice of u, with the values `lines`. Points stay near their start, so neighbours stay neighbours."""

    lines: tuple[Tensor, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """How many values each coordinate has."""
        return tuple(map(len, self.lines))

    @property
    def reach(self) -> float:
        return max(float(line.abs().max()) + step for line, step in zip(self.lines, self.interval, strict=True))

    @cached_property
    def cell(self) -> Float[Tensor, " D"]:
        """`interval` as a tensor."""
        return self.start.new_tensor(self.interval)

    @cached_property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """Of the points."""
        return self.start - self.cell, self.start + self.cell

    def confine(self, points: Float[Tensor, "B L D"]) -> Float[Tensor, "B L D"]:
        return points.clamp(*self.bounds)


@dataclass(frozen=True)
class WorkingSet(Lattice):
    """Only the points that carry a path, at most `capacity`. They are taken from the lattice, and then move freely.

    It starts with one vacant place. Its steps are larger, so it settles sooner, and may fall back for a while.

    Attributes:
        price: the log evidence that it costs to say where a path lies: ln of the number of places, less 1.
    """

    capacity: int
    price: float

    exchanges, patience, setback = True, 3, 20

    @cached_property
    def bounds(self) -> tuple[Tensor, Tensor]:
        low, high = (self.start.new_tensor([float(line[end]) for line in self.lines]) for end in (0, -1))
        return low - self.cell, high + self.cell

    def occupied(self, variances: Float[Tensor, "B L"]) -> Bool[Tensor, "B L"]:
        return variances > 2 * VACANT

    def least_rise(self, freedom: Float[Tensor, " B"]) -> float:
        return 1

    def log_prior(self, variances: Float[Tensor, "B L"], noises: Sequence[Tensor]) -> Float[Tensor, " B"]:
        return -self.price * self.occupied(variances).sum(1).to(variances)
