"""Supports whose points are all there from the first layer to the last: the paper's grid, and a lattice."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from ..._base.devices import chunk_entries
from ..._base.errors import check_grid_size
from ..._base.linalg import energy
from ..._base.threads import cached_property
from ...algebra.posteriors.posterior import Posterior
from ...algebra.sensing import Sensing
from ...axes.aperture import Aperture
from .support import HYPERPRIOR, Support

_RISE = 0.04  # less takes more layers, and gains only at a high SNR
_FRESH_LAYERS = 5  # on a plane the first steps are so large that each block needs a fresh posterior


@dataclass(frozen=True)
class WholeGrid(Support):
    """Points that cover all directions."""

    exchanges = False
    weight_set = 0
    setback = math.inf

    @property
    def capacity(self) -> int:
        return len(self.start)

    def affordable(self, gains: int) -> Support:
        return self

    def chunk_size(self, sensing: Sensing, uplink: bool, device: torch.device, training: bool) -> int:
        pilots, entries = sensing.length, sensing.entries
        check_grid_size(self.capacity, max(pilots, entries))
        budget = chunk_entries(device, training)
        return max(1, budget // (self.capacity * max(pilots, entries if uplink else entries // 4)))

    def uplink_power(self, start: str) -> float:
        """Once τ has settled the uplink no longer informs γ, so a flat grid begins far above the uplink's level.

        τ then takes more layers to settle, and the uplink helps for longer.
        """
        return 0.01 if start == "flat" else 1.0

    def first_posterior(self, flat: Posterior, start: str) -> Posterior:
        """The start "flat" is α = γ = τ = 1, or the known α."""
        return flat.with_noise(flat.link.noise(flat.noise_variance)) if start == "flat" else _matched_filter(flat)

    def scan(self, aperture: Aperture, sensing: Sensing, like: Tensor) -> None:
        return None

    @property
    def fresh_layers(self) -> int:
        return 0 if self.dimensions == 1 else _FRESH_LAYERS

    def next_noise(self, posterior: Posterior, estimated: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
        return posterior.link.noise(estimated)

    def log_prior(self, variances: Float[Tensor, "B L"], noises: Sequence[Tensor]) -> Float[Tensor, " B"]:
        variances = torch.cat([variances, torch.stack(list(noises), dim=1)], dim=1)
        return -HYPERPRIOR * (variances.log() + 1 / variances).sum(1)

    def path_penalties(self, atoms: Tensor, presence: Tensor, points: Tensor | None = None) -> Float[Tensor, "B P"]:
        return torch.full_like((atoms if points is None else points)[..., 0], self.path_penalty)

    @property
    def patience(self) -> int:
        return 5 if self.dimensions == 1 else 10

    def least_rise(self, posterior: Posterior) -> Tensor | float:
        """Once ĥ has settled, a line's grid still gains by fitting noise. A plane's may stall long before it has."""
        if self.dimensions > 1:
            return 1
        freedom = (posterior.unexplained / posterior.loading).detach()
        return _RISE * freedom


@dataclass(frozen=True)
class AngleGrid(WholeGrid):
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

    def points_at(self, directions: Float[Tensor, "B L D"]) -> Float[Tensor, "B L D"]:
        if self.dimensions == 1:
            return directions.clamp(-1, 1).asin()
        azimuth = torch.atan2(directions[..., 0], -directions[..., 1])
        return torch.stack([azimuth, directions.norm(dim=-1).clamp(max=1).acos()], dim=-1)


@dataclass(frozen=True)
class Lattice(WholeGrid):
    """A regular lattice of u. Points stay near their start, so neighbours stay neighbours."""

    @cached_property
    def _bounds(self) -> tuple[Tensor, Tensor]:
        return self.start - self.cell, self.start + self.cell

    def confine(self, points: Float[Tensor, "B L D"]) -> Float[Tensor, "B L D"]:
        return points.clamp(*self._bounds)


def _matched_filter(posterior: Posterior) -> Posterior:
    """Variances in proportion to the squared beam scan, summing to the channel's energy N."""
    rows, antennas = posterior.atoms.rows, posterior.link.antennas
    norms, power = energy(posterior.by_point(rows)), energy(posterior.by_point(rows @ posterior.link.observations))
    # The mean keeps atoms that the pilots barely see from being blown up.
    scan = (power / (norms + 0.1 * norms.mean(1, keepdim=True))).square()
    scan = scan + 0.01 * scan.mean(1, keepdim=True) + 1e-12
    variances = antennas * scan / scan.sum(1, keepdim=True)
    noise = 0.05 * (variances * norms).sum(1) / posterior.length
    noise = torch.maximum(noise, posterior.link.noise(noise))
    return type(posterior)(posterior.link, posterior.atoms, variances, noise)
