"""Random scenes with directions, delays and distances, for training networks that must serve any site."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._base.errors import InputError, check_count
from .._base.inputs import as_positive
from ..arrays import Array
from ..model.rays import Rays
from .ray_source import RaySource
from .setup import Ofdm, Setup
from .source import log_uniform, uniform, unit_vectors, upright_directions

_CLUSTERS = 32


class VariedScenes(RaySource):
    """Every channel has its own statistics, from one wave to dozens of diffuse clusters. ‖h‖² = N.

    Drawn for each channel: the numbers of rays and of clusters; along each coordinate, the range that holds the
    clusters and their width; how fast power falls with delay, and how unequal it is. As reflections do, some clusters
    keep one coordinate of another, or nearly all. Delays fill a random part of what the pilots' spacing can tell apart.

    Args:
        paths: the most rays.
        min_distance: in metres. It makes the waves spherical, with curvatures up to that of a source so near.
        diffuse: the share of the channels in which half of the rays belong to no cluster. Those come from all over
            the scene, and fade with delay.
        uncorrelated: each antenna has gains of its own.
    """

    normalise = True

    def __init__(
        self, paths: int = 60, min_distance: float | None = None, diffuse: float = 0, uncorrelated: bool = False
    ) -> None:
        if not 0 <= diffuse <= 1:
            raise InputError(f"diffuse is a share of the channels, from 0 to 1, not {diffuse}")
        self.paths, self.diffuse, self.uncorrelated = check_count("paths", paths), diffuse, uncorrelated
        self.min_distance = None if min_distance is None else as_positive("min_distance", min_distance, " of metres")

    def rays(self, array: Array, count: int, generator: torch.Generator) -> Rays:
        """Their delays are shares of the window."""
        return self._scene(array, count, generator)[0]

    def _scene(self, array: Array, count: int, generator: torch.Generator) -> tuple[Rays, Tensor]:
        """The rays, and the cluster of each; −1 if it has none."""
        each, clusters, rays = (count, 1, 1), (count, _CLUSTERS, 4), (count, self.paths, 4)

        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator)

        def chance(share: float | Tensor, *shape: int) -> Tensor:
            return uniform(0, 1, shape, generator) < share

        # The coordinates are azimuth, elevation, nearness and delay. The first three run from −1 to 1.
        ranges = log_uniform(0.03, 3, (count, 1, 4), generator) * torch.tensor([4, 1, 3, 0.6])
        ranges = ranges.clamp(max=torch.tensor([1, 1, 1, 0.85]))
        middles = (1 - ranges) * uniform(-1, 1, ranges.shape, generator) * torch.tensor([1, 0.6, 1, 0])
        centres = uniform(-1, 1, clusters, generator)
        centres[..., 3] = uniform(0, 1, clusters[:2], generator) ** uniform(1, 2.5, each[:2], generator)
        centres = middles + ranges * centres
        # Between walls a ray keeps its drop in height, so the longer it is, the flatter.
        length = 1 + log_uniform(0.2, 8, each[:2], generator) * centres[..., 3] / ranges[..., 3]
        flattening = uniform(-0.3, 0.3, each[:2], generator) / length
        flattening = flattening + log_uniform(0.002, 0.05, each[:2], generator) * normal(*clusters[:2])
        walled = chance(uniform(0.6, 1.3, each[:2], generator) * chance(0.45, count, 1), *clusters[:2])
        centres[..., 1] = torch.where(walled, flattening, centres[..., 1])
        for _ in range(2):
            parents = (uniform(0, 1, clusters[:2], generator) * torch.arange(_CLUSTERS)).long()
            kept = chance(uniform(-0.4, 0.6, each, generator), count, _CLUSTERS, 1) & chance(0.6, *clusters)
            drift = log_uniform(1e-4, 0.05, clusters, generator) * normal(*clusters) * torch.tensor([1, 1, 1, 0.2])
            centres = torch.where(kept, centres.take_along_dim(parents[..., None], 1) + drift, centres)

        paths = (self.paths + 1) ** uniform(0, 1, each[:2], generator).sqrt()
        used = log_uniform(1, _CLUSTERS + 1, each[:2], generator).floor()
        specular = chance(0.4, count, 1)
        used = torch.where(specular, paths.clamp(max=_CLUSTERS), used).floor()
        member = (torch.arange(self.paths) % used).long()
        widths = log_uniform(0.01, 0.25, each, generator) * (0.4 * normal(*clusters)).exp()
        widths = (
            widths
            * torch.tensor([1, 1.5, 0.5, 0.05])
            * log_uniform(0.05, 1, ranges.shape, generator) ** torch.tensor([0, 1, 1, 2])
        )
        offsets = torch.where(chance(0.5, *each), uniform(-1, 1, rays, generator), 0.6 * normal(*rays))
        points = centres.take_along_dim(member[..., None], 1) + widths.take_along_dim(member[..., None], 1) * offsets

        lateness = (centres[..., 3] / ranges[..., 3]).clamp(min=0).sqrt()
        cluster_db = uniform(-2, 10, each[:2], generator).clamp(min=0) * normal(*clusters[:2])
        cluster_db = cluster_db - uniform(-10, 35, each[:2], generator).clamp(min=0) * lateness
        ray_db = uniform(-6, 8, each[:2], generator).clamp(min=0) * normal(*rays[:2])
        powers = 10 ** ((cluster_db.gather(1, member) + ray_db) / 10) * (torch.arange(self.paths) < paths.floor())
        if self.diffuse:
            loose = chance(self.diffuse, count, 1) & (torch.arange(self.paths) >= self.paths / 2)
            strewn, faint = _strewn(middles, ranges, self.paths, generator)
            points, member = points.where(~loose[..., None], strewn), member.masked_fill(loose, -1)
            powers = powers.where(~loose, faint * (powers * ~loose).sum(1, keepdim=True))
        azimuth, elevation, nearness, delays = points.unbind(2)
        directions = upright_directions(azimuth * (math.pi / 2), elevation * (math.pi / 2) * (array.dimensions - 1))
        delays = delays + (0.85 - ranges[..., 3]) * uniform(-0.5, 1, each[:2], generator).clamp(min=0)
        distances = None if self.min_distance is None else self.min_distance / (nearness / 2 + 0.5).clamp(0.01, 1)
        return Rays(
            directions, powers / powers.sum(1, keepdim=True), None, delays.clamp(-0.05, 0.88), distances
        ), member

    def rays_for(self, setup: Setup, count: int, generator: torch.Generator) -> Rays:
        (rays, member), ofdm = self._scene(setup.array, count, generator), setup.ofdm
        assert rays.delays is not None
        rays = rays if ofdm is None else replace(rays, delays=rays.delays * _window(ofdm))
        at_the_user = setup.user_array is not None or setup.motion is not None
        return replace(rays, arrivals=_arrivals(member, generator)) if at_the_user else rays


def _window(ofdm: Ofdm) -> float:
    """In seconds. Between the teeth of a comb, a strong path at the period's end would be taken for an early one."""
    return (1 if ofdm.comb == 1 else 0.75) / (ofdm.spacing * ofdm.comb)


def _strewn(middles: Tensor, ranges: Tensor, rays: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Points all over a scene and a little beyond, and powers that sum to between 0 and −30 dB."""
    each, places = (len(ranges), 1), uniform(-1, 1, (len(ranges), rays, 4), generator)
    places[..., 3] = places[..., 3].square()  # more come early, where the power is
    powers = places[..., 3].abs().sqrt() * 10 ** (-uniform(0.5, 3, each, generator) * places[..., 3])
    reach = (ranges * log_uniform(1, 3, ranges.shape, generator)).minimum(1 - middles.abs()).clamp(max=0.85)
    return middles + reach * places, 2 * log_uniform(1e-3, 1, each, generator) * powers / powers.sum(1, keepdim=True)


def _arrivals(member: Tensor, generator: torch.Generator) -> Tensor:
    """Unit vectors at the user. A cluster arrives within a degree or from all around, and a loose ray from anywhere."""
    each, clusters, index = (len(member), 1, 2), (len(member), _CLUSTERS, 2), member.clamp(min=0)[..., None]
    limits = torch.tensor([math.pi, 0.6])  # of azimuth and elevation
    sector = log_uniform(0.05, 4, each, generator).clamp(max=1)
    centres = (1 - sector) * uniform(-1, 1, each, generator) + sector * uniform(-1, 1, clusters, generator)
    widths = log_uniform(0.005, 1.5, (len(member), 1, 1), generator) * log_uniform(0.4, 2, clusters, generator)
    widths = widths.take_along_dim(index, 1).masked_fill(member[..., None] < 0, 1).clamp(max=1)
    angles = centres.take_along_dim(index, 1) + widths * uniform(-1, 1, widths.shape, generator)
    return unit_vectors(*(angles * limits).unbind(2))
