"""The 3GPP 3D urban macrocell without line of sight (TR 36.873), with rays drawn by Sionna."""

import copy
import math
from functools import cache

import torch
from torch import Tensor

from ..arrays import Array
from ..errors import check_choice, check_count
from ..measurement import Rays
from .seeded_sionna import seeded_sionna
from .source import RaySource, random_phases, seeded, upright_directions


class UrbanMacro(RaySource):
    """20 clusters of 20 rays to an outdoor user in one 120° sector. Elements are isotropic, and ‖h‖² = N.

    Args:
        orientation: an "upright" array faces the sector; a "level" one lies flat.
        pool: draw the rays of this many users once, and pick from them with fresh phases. Training is
            faster for it. Validation and evaluation take no part of the pool: they draw new rays, as None does.
    """

    normalise = True
    clusters, sector_deg = 20, 180

    def __init__(self, orientation: str = "upright", pool: int | None = None) -> None:
        check_choice("orientation", orientation, ("upright", "level"))
        if pool is not None:
            check_count("pool", pool)
        self.orientation, self.pool = orientation, pool

    def part(self, purpose: str) -> "UrbanMacro":
        part = copy.copy(self)
        part.pool = self.pool if purpose == "train" else None
        return part

    def rays(self, array: Array, count: int, generator: torch.Generator) -> Rays:
        if self.pool is None:
            azimuth, elevation, powers = _draw(array.frequency, count, generator)
        else:
            users = torch.randint(self.pool, (count,), generator=generator)
            azimuth, elevation, powers = (values[users] for values in _pool(array.frequency, self.pool))
        directions = upright_directions(azimuth, elevation)
        if self.orientation == "level":
            directions[..., 1] = elevation.cos() * azimuth.cos()
        return Rays(directions, powers)

    def fading(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return random_phases(shape, generator)


@cache
def _pool(frequency: float, users: int) -> tuple[Tensor, ...]:
    parts = [_draw(frequency, min(256, users - start), seeded(0, "pool", start)) for start in range(0, users, 256)]
    return tuple(torch.cat(column) for column in zip(*parts, strict=True))


def _draw(frequency: float, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """Azimuths from the sector's axis, elevations and powers, each [count, 400]."""
    with seeded_sionna(generator) as phy:
        where = {"precision": "single", "device": "cpu"}
        element = phy.channel.tr38901.PanelArray(1, 1, "single", "V", "omni", frequency, **where)
        # Only version 16.1 has the azimuth spread of TR 36.873; later ones halve it.
        model = phy.channel.tr38901.UMa(
            frequency, "low", element, element, "downlink", False, False, spec_version="16.1", **where
        )
        model.return_rays = True
        topology = phy.channel.gen_single_sector_topology(count, 1, "uma", indoor_probability=0.0, **where)
        model.set_topology(*topology, los=False)
        rays = model(1, 1.0)[2]
    sector_axis = topology[3][:, 0, :1]
    powers = rays.powers[..., None].expand_as(rays.aod).flatten(1)
    return (rays.aod.flatten(1) - sector_axis, math.pi / 2 - rays.zod.flatten(1), powers / powers.sum(1, keepdim=True))
