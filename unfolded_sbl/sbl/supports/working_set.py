"""The support that holds only the points which carry a path."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor

from ..._base.constants import identity, uploaded
from ..._base.devices import chunk_entries
from ..._base.linalg import energy
from ..._base.threads import cached_property
from ...algebra.posteriors.posterior import Posterior
from ...algebra.scan import Scan
from ...algebra.sensing import Sensing
from ...axes.aperture import Aperture
from .cluster_prior import crowding, normaliser
from .support import HYPERPRIOR, VACANT, Support

_COLUMNS = 1024  # of Φ: a layer's time grows as their cube, so more would take minutes a channel
_FEWEST = 8  # atoms, however many gains each has


@dataclass(frozen=True)
class WorkingSet(Support):
    """At most `most` points. They are taken from the lattice, and then move freely.

    It starts with one vacant place. Its steps are larger than a whole grid's, so it settles sooner, and may fall back
    for a while.
    """

    most: int

    exchanges = True
    weight_set = 1
    setback = 20

    @cached_property
    def _bounds(self) -> tuple[Tensor, Tensor]:
        low, high = (torch.stack([uploaded(line, self.start)[end] for line in self.lines]) for end in (0, -1))
        return low - self.cell, high + self.cell

    def confine(self, points: Float[Tensor, "B L D"]) -> Float[Tensor, "B L D"]:
        return points.clamp(*self._bounds)

    @property
    def capacity(self) -> int:
        return self.most

    def affordable(self, gains: int) -> Support:
        """It holds fewer atoms if each has many gains that y mixes, as X mixes those of unknown geometry."""
        return replace(self, most=min(self.most, max(_COLUMNS // gains, _FEWEST)))

    def chunk_size(self, sensing: Sensing, uplink: bool, device: torch.device, training: bool) -> int:
        wanted = math.prod(axis.size for axis in self.aperture.wanted().axes)
        largest = max(math.prod(self.shape), wanted // 2, 32 * sensing.length, sensing.entries * sensing.observations)
        return max(1, 2 * chunk_entries(device) // largest)

    def uplink_power(self, start: str) -> float:
        return 1.0

    def first_posterior(self, flat: Posterior, start: str) -> Posterior:
        """With no atoms yet, it takes all of y for noise."""
        y = flat.link.observations
        noise = energy(y.flatten(1)) / y[0].numel() + HYPERPRIOR
        return type(flat)(flat.link, flat.atoms, VACANT * flat.variances, noise)

    def scan(self, aperture: Aperture, sensing: Sensing, like: Tensor) -> Scan:
        return Scan.of(aperture, sensing, self.lines, like)

    def next_noise(self, posterior: Posterior, estimated: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
        """A stated variance is a floor. Whatever else the paths leave counts as noise, or atoms would mimic it."""
        return posterior.link.noise(estimated).maximum(estimated)

    def log_prior(self, variances: Float[Tensor, "B L"], noises: Sequence[Tensor]) -> Float[Tensor, " B"]:
        return -self.path_penalty * (variances > 2 * VACANT).sum(1).to(variances)

    def path_penalties(self, atoms: Tensor, presence: Tensor, points: Tensor | None = None) -> Float[Tensor, "B P"]:
        """The odds rise near the other atoms, and with their number."""
        others = presence[:, None]
        if points is None:
            points, others = atoms, others.addcmul(others, identity(others.shape[2], others), value=-1)
        total = others.sum(2)
        likelier = crowding(self, atoms, slice(None), points.mT, others).sum(1)
        likelier = likelier.sub(normaliser(total), alpha=self.dimensions)
        return self.path_penalty - likelier.add(total.log1p(), alpha=0.5)

    @property
    def patience(self) -> int:
        return 3

    def least_rise(self, posterior: Posterior) -> float:
        return 1
