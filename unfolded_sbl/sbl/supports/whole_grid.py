"""Supports whose points are all there from the first layer to the last: the paper's grid, and a lattice."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from ..._base.devices import chunk_entries
from ..._base.errors import check_grid_size
from ..._base.linalg import energy
from ..._base.threads import cached_property
from ...algebra.columns import Columns
from ...algebra.posteriors.posterior import Posterior
from ...algebra.sensing import Sensing
from ...axes.aperture import Aperture
from ..readout.least_squares import least_squares
from ..state import State
from .support import HYPERPRIOR, Support

_RISE = 0.04  # less takes more layers, and gains only at a high SNR
_FRESH_LAYERS = 5  # on a plane the first steps are so large that each block needs a fresh posterior
_IDLE = 1e-3  # of the mean variance: what a point starts with that no earlier path lies at


@dataclass(frozen=True)
class WholeGrid(Support):
    """Points that cover all directions."""

    exchanges = starts_empty = False
    weight_set = 0
    setback = math.inf
    least_noise = 0.0

    @property
    def capacity(self) -> int:
        return len(self.start)

    def places_for(self, atoms: int) -> int:
        return self.capacity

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

    def holding(self, first: State, points: Float[Tensor, "B P D"], variances: Sequence[Tensor]) -> State:
        """Each point of the grid takes the power of the paths that are nearest to it, and moves to their middle."""
        nearest = torch.cdist(self.directions(points), first.directions).argmin(2)
        owned = torch.nn.functional.one_hot(nearest, self.capacity).mT.to(points)
        powers = [(owned @ values[..., None])[..., 0] for values in variances]
        idle = [_IDLE * power.mean(1, keepdim=True) + 1e-12 for power in powers]
        pull = owned @ (variances[0][..., None] * points) + idle[0][..., None] * first.points
        moved = self.confine(pull / (powers[0] + idle[0])[..., None])
        return first.rebuilt(moved, [power + least for power, least in zip(powers, idle, strict=True)])

    def occupied(self, variances: Float[Tensor, "B L"]) -> None:
        return None

    def masked(self, state: State, values: Tensor, vacant: float) -> Tensor:
        return values

    def mean(self, state: State, values: Float[Tensor, "B L C"]) -> Float[Tensor, "B C"]:
        return values.mean(1)

    def scan(self, aperture: Aperture, sensing: Sensing, like: Tensor) -> None:
        return None

    def refreshes(self, layer: int, asked: int | None) -> bool:
        needed = 0 if self.dimensions == 1 else _FRESH_LAYERS
        return layer < (needed if asked is None else asked)

    def next_noise(self, posterior: Posterior, estimated: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
        return posterior.link.noise(estimated)

    def renewed(self, exchange: nn.Module, start: State, state: State) -> State:
        return state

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

    def closed(self, exchange: nn.Module, state: State) -> State:
        return state

    def refitted(self, posterior: Posterior, responses: Columns) -> Complex[Tensor, "B LP M"]:
        return least_squares(posterior, responses)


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
