"""The 3GPP 3D urban macrocell and microcell without line of sight, with rays drawn by Sionna."""

import copy
import math
from functools import cache

import torch
from torch import Tensor

from .._base.errors import InputError, check_choice, check_count
from ..arrays import Array
from ..model.rays import Rays
from .ray_source import RaySource
from .seeded_sionna import seeded_sionna
from .source import random_phases, seeded, unit_vectors, upright_directions

# TR 38.901, Table 7.5-5: how late each ray of the two strongest clusters is, in units of the cluster's delay spread.
_LATENESS = (0,) * 8 + (1.28,) * 4 + (2.56,) * 4 + (1.28,) * 2 + (0,) * 2
_LARGEST_GAIN_DB = 100  # well inside the range of single precision


class UrbanMacro(RaySource):
    """UMa of TR 36.873: 20 clusters of 20 rays to an outdoor user in a 120° sector. Elements are isotropic; ‖h‖² = N.

    Args:
        orientation: an "upright" array faces the sector; a "level" one lies flat.
        pool: draw the rays of this many users once, and pick from them with fresh phases. Training is
            faster for it. Validation and evaluation take no part of the pool: they draw new rays, as None does.
        gain_db: of ‖h‖² over N. The paper does not state its own; docs/results.md fits it.
    """

    normalise = True
    phase_sign = 1  # TR 38.901, (7.5-22)
    clusters, sector_deg = 20, 180
    _scenario = "UMa"

    def __init__(self, orientation: str = "upright", pool: int | None = None, gain_db: float = 0.0) -> None:
        check_choice("orientation", orientation, ("upright", "level"))
        if pool is not None:
            check_count("pool", pool)
        if not isinstance(gain_db, int | float) or not abs(gain_db) <= _LARGEST_GAIN_DB:
            raise InputError(f"gain_db must be decibels within ±{_LARGEST_GAIN_DB}, not {gain_db!r}")
        self.orientation = orientation
        self.pool = pool
        self.gain_db = gain_db

    def part(self, purpose: str) -> "UrbanMacro":
        part = copy.copy(self)
        part.pool = self.pool if purpose == "train" else None
        return part

    def rays(self, array: Array, count: int, generator: torch.Generator) -> Rays:
        if self.pool is None:
            azimuth, elevation, powers, delays, arrivals = _draw(self._scenario, array.frequency, count, generator)
        else:
            users, pool = (
                torch.randint(self.pool, (count,), generator=generator),
                _pool(self._scenario, array.frequency, self.pool),
            )
            azimuth, elevation, powers, delays, arrivals = (values[users] for values in pool)
        directions = upright_directions(azimuth, elevation)
        if self.orientation == "level":
            directions[..., 1] = elevation.cos() * azimuth.cos()
        return Rays(directions, powers, delays=delays, arrivals=arrivals)

    def fading(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return random_phases(shape, generator)


class StreetCanyon(UrbanMacro):
    """The same for UMi of TR 38.901, version 19.2, which has 19 clusters."""

    clusters, _scenario = 19, "UMi"


@cache
def _pool(scenario: str, frequency: float, users: int) -> tuple[Tensor, ...]:
    parts = [
        _draw(scenario, frequency, min(256, users - start), seeded(0, "pool", start)) for start in range(0, users, 256)
    ]
    return tuple(torch.cat(column) for column in zip(*parts, strict=True))


def _draw(scenario: str, frequency: float, count: int, generator: torch.Generator) -> tuple[Tensor, ...]:
    """Azimuths from the sector's axis, elevations, powers, delays and arrivals, each [count, rays]."""
    with seeded_sionna(generator) as phy:
        where = {"precision": "single", "device": "cpu"}
        element = phy.channel.tr38901.PanelArray(1, 1, "single", "V", "omni", frequency, **where)
        # Only version 16.1 has the azimuth spread of TR 36.873; later ones halve it.
        version = "16.1" if scenario == "UMa" else "19.2"
        model = getattr(phy.channel.tr38901, scenario)(
            frequency, "low", element, element, "downlink", False, False, spec_version=version, **where
        )
        model.return_rays = True
        topology = phy.channel.gen_single_sector_topology(count, 1, scenario.lower(), indoor_probability=0.0, **where)
        model.set_topology(*topology, los=False)
        rays = model(1, 1.0)[2]
    sector_axis = topology[3][:, 0, :1]
    powers = rays.powers[..., None].expand_as(rays.aod).flatten(1)
    # Table 7.5-6, where UMa's carrier counts as 6 GHz at least.
    spread_ns = 11 if scenario == "UMi" else max(0.25, 6.5622 - 3.4084 * math.log10(max(6, frequency / 1e9)))
    strongest = rays.powers >= rays.powers.topk(2).values[..., 1:]
    delays = (rays.delays[..., None] + strongest[..., None] * torch.tensor(_LATENESS) * spread_ns * 1e-9).flatten(1)
    azimuth, elevation = rays.aod.flatten(1) - sector_axis, math.pi / 2 - rays.zod.flatten(1)
    arrivals = unit_vectors(rays.aoa.flatten(1), math.pi / 2 - rays.zoa.flatten(1))
    return azimuth, elevation, powers / powers.sum(1, keepdim=True), delays * (powers > 0), arrivals
