"""The paper's own channel models: random clusters (Section VI-B) and fixed paths (Section VI-A)."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._base.errors import check_count
from ..arrays import Array
from ..model.rays import Rays
from .ray_source import RaySource
from .source import distance_range, random_phases, uniform, upright_directions


class Clustered(RaySource):
    """Cluster centres uniform in ±`sector_deg`, each with `paths` uniform over a width of `spread_deg`.

    Gains are CN(0, 1 / paths in all). For a planar array, which stands upright, elevations are drawn in the
    same way within ±`elevation_deg`. Across subcarriers, a cluster starts at up to `max_delay` seconds and its
    paths are uniform over `delay_spread` more. `distance`, in metres or a range of them, makes the waves spherical.
    """

    def __init__(
        self,
        clusters: int = 3,
        paths: int = 10,
        sector_deg: float = 40,
        spread_deg: float = 20,
        elevation_deg: float = 20,
        max_delay: float = 1e-6,
        delay_spread: float = 2e-8,
        distance: float | Sequence[float] | None = None,
    ) -> None:
        check_count("clusters", clusters)
        check_count("paths", paths)
        self.clusters, self.paths = clusters, paths
        self.sector_deg, self.spread_deg, self.elevation_deg = sector_deg, spread_deg, elevation_deg
        self.max_delay, self.delay_spread = max_delay, delay_spread
        self.distance = None if distance is None else distance_range(distance)
        self.min_distance = None if self.distance is None else self.distance[0]

    def _angles(self, limit: float, count: int, generator: torch.Generator) -> Tensor:
        centres = uniform(-limit, limit, (count, self.clusters, 1), generator)
        offsets = uniform(-0.5, 0.5, (count, self.clusters, self.paths), generator) * self.spread_deg
        return (centres + offsets).flatten(1).deg2rad()

    def rays(self, array: Array, count: int, generator: torch.Generator) -> Rays:
        azimuth = self._angles(self.sector_deg, count, generator)
        elevation = self._angles(self.elevation_deg, count, generator) * (array.dimensions - 1)
        rays = Rays(upright_directions(azimuth, elevation), torch.full_like(azimuth, 1 / azimuth.shape[1]))
        if self.distance is None:
            return rays
        distances = uniform(*self.distance, (count, self.clusters), generator)
        return replace(rays, distances=distances.repeat_interleave(self.paths, dim=1))

    def delayed_rays(self, array: Array, count: int, generator: torch.Generator) -> Rays:
        rays = self.rays(array, count, generator)
        starts = uniform(0, self.max_delay, (count, self.clusters, 1), generator)
        delays = starts + uniform(0, self.delay_spread, (count, self.clusters, self.paths), generator)
        return replace(rays, delays=delays.flatten(1))


class FixedPaths(RaySource):
    """Paths of equal power at the given azimuths, with random phases."""

    def __init__(self, azimuths_deg: Sequence[float]) -> None:
        check_count("the number of azimuths_deg", len(azimuths_deg))
        self.azimuths = torch.tensor(list(azimuths_deg), dtype=torch.float32, device="cpu").deg2rad()

    def rays(self, array: Array, count: int, generator: torch.Generator) -> Rays:
        azimuth = self.azimuths.expand(count, -1)
        return Rays(upright_directions(azimuth, 0 * azimuth), torch.full_like(azimuth, 1 / azimuth.shape[1]))

    def fading(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return random_phases(shape, generator)
