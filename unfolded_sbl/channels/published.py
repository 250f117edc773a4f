"""The channel models of public benchmarks: wideband clusters, one diffuse cluster, and spherical waves."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._base.errors import check_count
from .._base.inputs import as_positive
from ..arrays import SPEED_OF_LIGHT, Array
from ..model.rays import Rays
from .ray_source import RaySource
from .source import distance_range, uniform, upright_directions

_TAIL = 8  # deviations from a diffuse cluster's centre to its last ray: beyond them lies −49 dB of its power


class LaplacianClusters(RaySource):
    """Clusters all around a line, with gains CN(0, 1 / paths in all). The defaults are those of AMP-SBL.

    Centres are uniform in angle and over delays up to `max_delay`. Rays are Laplacian about them, with deviations
    of `spread_deg` and `delay_spread`, clipped at twice that. Delays are in seconds.
    """

    def __init__(
        self,
        clusters: int = 3,
        paths: int = 10,
        spread_deg: float = 4,
        max_delay: float = 25e-9,
        delay_spread: float = 0.06e-9,
    ) -> None:
        self.clusters, self.paths = check_count("clusters", clusters), check_count("paths", paths)
        self.spread_deg, self.max_delay, self.delay_spread = spread_deg, max_delay, delay_spread

    def _scatter(self, limit: float, deviation: float, count: int, generator: torch.Generator) -> Tensor:
        centres = uniform(0, limit, (count, self.clusters, 1), generator)
        draws = uniform(-1, 1, (count, self.clusters, self.paths), generator)
        offsets = draws.sign() * (-draws.abs().log() / math.sqrt(2)).clamp(max=2)
        return (centres + deviation * offsets).flatten(1)

    def rays(self, array: Array, count: int, generator: torch.Generator) -> Rays:
        azimuth = self._scatter(360, self.spread_deg, count, generator).deg2rad()
        rays = Rays(azimuth.sin()[..., None], torch.full_like(azimuth, 1 / azimuth.shape[1]))
        return replace(rays, delays=self._scatter(self.max_delay, self.delay_spread, count, generator))


class DiffuseCluster(RaySource):
    """A Gaussian channel whose power is Laplacian in angle about one centre, as in Baur et al.'s autoencoder.

    Args:
        spread_deg: the deviation of that spectrum.
        sector_deg: its centre is uniform within ± this of broadside.
        paths: so many evenly spaced rays stand for it. Several must fall within a beamwidth.
        gain_db: amplifies the channel.
    """

    def __init__(self, spread_deg: float = 2, sector_deg: float = 90, paths: int = 257, gain_db: float = 0) -> None:
        self.spread_deg, self.sector_deg = as_positive("spread_deg", spread_deg), sector_deg
        self.paths, self.gain_db = check_count("paths", paths), gain_db

    def rays(self, array: Array, count: int, generator: torch.Generator) -> Rays:
        deviations = torch.linspace(-_TAIL, _TAIL, self.paths)
        centres = uniform(-self.sector_deg, self.sector_deg, (count, 1), generator)
        azimuth = (centres + self.spread_deg * deviations).deg2rad()
        powers = torch.softmax(-math.sqrt(2) * deviations.abs(), dim=0)
        return Rays(azimuth.sin()[..., None], powers.repeat(count, 1))


class SphericalWaves(RaySource):
    """Sources near an array, with CN(0, 1) gains; ‖h‖² = N. The defaults are those of Cui and Dai.

    Args:
        distance: of every source in metres, or the least and the greatest. It also sets their delay.
        sector_deg: they are uniform within ± this of broadside, in azimuth and, at a panel, in elevation.
        min_distance: what the estimators are told.
    """

    normalise = True

    def __init__(
        self, paths: int = 6, distance: float | Sequence[float] = 10, sector_deg: float = 60, min_distance: float = 3
    ) -> None:
        self.paths, self.distance, self.sector_deg = check_count("paths", paths), distance_range(distance), sector_deg
        self.min_distance = as_positive("min_distance", min_distance, " of metres")

    def rays(self, array: Array, count: int, generator: torch.Generator) -> Rays:
        azimuth = uniform(-self.sector_deg, self.sector_deg, (count, self.paths), generator).deg2rad()
        distances = uniform(*self.distance, azimuth.shape, generator)
        delays = (distances - distances.amin(1, keepdim=True)) / SPEED_OF_LIGHT
        elevation = torch.zeros_like(azimuth)
        if array.dimensions == 2:
            elevation = uniform(-self.sector_deg, self.sector_deg, azimuth.shape, generator).deg2rad()
        directions = upright_directions(azimuth, elevation)[..., : array.dimensions]
        return Rays(directions, torch.full_like(azimuth, 1 / self.paths), None, delays, distances)
