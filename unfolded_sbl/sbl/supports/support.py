"""The support: one set of atoms. Its kind says where they start, how far they move, and whether they come and go."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from ..._base.constants import constant, identity
from ..._base.threads import cached_property
from ...algebra.posteriors.posterior import Posterior
from ...algebra.scan import Scan
from ...algebra.sensing import Sensing
from ...axes.aperture import Aperture

HYPERPRIOR = 1e-4  # the paper's a and b
VACANT = 1e-20  # the prior variance of a place that holds no atom
STARTS = ("flat", "matched_filter")
PLACES_PER_CELL = 2  # that can be told apart; in a coarser scan, a path would lose over 1 dB along each axis


@dataclass(frozen=True)
class Support(ABC):
    """L points, each with the D coordinates of `aperture`. There are two kinds: a `WholeGrid` and a `WorkingSet`.

    Attributes:
        start: the points before any step.
        interval: the mean distance between neighbours along each coordinate; the first is the paper's r_θ.
        lines: the values along each coordinate of the lattice that the points come from; none, if there is none.
        is_planned: no size or choice may rest on the values of y.
        exchanges: each layer sheds and admits atoms, and the one first place is vacant.
        weight_set: which of a learned block's two sets of weights serves it.
        setback: a channel has not settled if its latest layers have lowered its log evidence by more than this.
    """

    aperture: Aperture
    start: Float[Tensor, "L D"]
    interval: tuple[float, ...]
    lines: tuple[Tensor, ...]
    is_planned: bool = field(default=False, kw_only=True)

    exchanges: ClassVar[bool]
    weight_set: ClassVar[int]
    setback: ClassVar[float]

    # Geometry

    @property
    def dimensions(self) -> int:
        """D."""
        return len(self.interval)

    @property
    def shape(self) -> tuple[int, ...]:
        """How many values each coordinate of the lattice has."""
        return tuple(map(len, self.lines))

    @property
    def reach(self) -> float:
        """A bound on each coordinate u, however the points move."""
        ends = (float(abs(line.numpy()).max()) + step for line, step in zip(self.lines, self.interval, strict=False))
        return max(ends, default=1.0)

    @cached_property
    def cell(self) -> Float[Tensor, " D"]:
        """`interval` as a tensor."""
        return constant(self.interval, self.start)

    @cached_property
    def path_penalty(self) -> float:
        """The log evidence that it costs to say where a path lies: ln of the number of places, less 1."""
        return sum(math.log(max(1, PLACES_PER_CELL * coordinate.cells)) for coordinate in self.aperture.coordinates) - 1

    def to(self, like: Tensor) -> "Support":
        """In the type of `like`, and on its device."""
        return replace(self, start=self.start.to(like))

    def confine(self, points: Float[Tensor, "B L D"]) -> Float[Tensor, "B L D"]:
        """Bring points back that have moved too far."""
        return points

    def directions(self, points: Float[Tensor, "B L D"]) -> Float[Tensor, "B L D"]:
        """The aperture's coordinates u of `points`."""
        return points

    def points_at(self, directions: Float[Tensor, "B L D"]) -> Float[Tensor, "B L D"]:
        """The inverse of `directions`."""
        return directions

    def tangent(self, points: Float[Tensor, "B L D"], axis: int) -> Float[Tensor, "B L D"]:
        """The derivative of `directions` with respect to one coordinate."""
        return identity(self.dimensions, points)[axis].expand_as(points)

    # Sizes

    @property
    @abstractmethod
    def capacity(self) -> int:
        """The most atoms that it holds."""

    @property
    def trims(self) -> bool:
        """Whether vacant places are dropped, which takes reading their number."""
        return self.exchanges and not self.is_planned

    @abstractmethod
    def affordable(self, gains: int) -> "Support":
        """Of the default size, for atoms that each have so many `gains`."""

    @abstractmethod
    def chunk_size(self, sensing: Sensing, uplink: bool, device: torch.device, training: bool) -> int:
        """How many channels to fit at once."""

    # The start

    @abstractmethod
    def uplink_power(self, start: str) -> float:
        """The mean |h̄|² to which the uplink is scaled, for one of the `STARTS`."""

    @abstractmethod
    def first_posterior(self, flat: Posterior, start: str) -> Posterior:
        """That of one of the `STARTS`, from the one whose variances are all 1."""

    # A layer

    @abstractmethod
    def scan(self, aperture: Aperture, sensing: Sensing, like: Tensor) -> Scan | None:
        """What a link needs in order to search for further atoms."""

    @property
    def fresh_layers(self) -> int:
        """In how many first layers each block needs the posterior that the one before it left."""
        return 0

    @abstractmethod
    def next_noise(self, posterior: Posterior, estimated: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
        """The noise variance to go on with, from the `estimated` one and the one that the link may know."""

    # The prior, and when to stop

    @abstractmethod
    def log_prior(self, variances: Float[Tensor, "B L"], noises: Sequence[Tensor]) -> Float[Tensor, " B"]:
        """ln p(α, γ), up to a constant."""

    @abstractmethod
    def path_penalties(
        self,
        atoms: Float[Tensor, "B L D"],
        presence: Float[Tensor, "B L"],
        points: Float[Tensor, "B P D"] | None = None,
    ) -> Float[Tensor, "B P"]:
        """−ln of the prior odds of a path at each of `points`; by default of each of the `atoms`, given the others.

        Each atom counts as far as it is present: from 0 to 1.
        """

    @property
    @abstractmethod
    def patience(self) -> int:
        """A channel has settled once so many layers have raised its log evidence by less than `least_rise`."""

    @abstractmethod
    def least_rise(self, posterior: Posterior) -> Tensor | float:
        """See `patience`."""
