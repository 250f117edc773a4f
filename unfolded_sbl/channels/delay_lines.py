"""The clustered and the tapped delay lines of 3GPP TR 38.901, from Sionna's tables."""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .._base.errors import check_choice
from .._base.inputs import as_positive
from ..arrays import SPEED_OF_LIGHT, Array
from ..model.rays import Rays
from .ray_source import RaySource
from .seeded_sionna import seeded_sionna
from .setup import Setup
from .source import random_phases, uniform, unit_vectors

_WHERE: dict[str, Any] = {"precision": "single", "device": "cpu"}
_FIXED = ("A30", "B100", "C300")  # of TS 38.101-4; the number is the delay spread in ns
_SINUSOIDS = 20  # for each tap, as in Sionna
_DIRECT_COSINE = 0.7  # of the line of sight with the heading (TR 38.901, 7.7.2)


class CDL(RaySource):
    """CDL-A to CDL-E. Each channel pairs the 20 rays of a cluster anew, and draws their phases.

    Args:
        delay_spread: in seconds.
        orientation: of a line at either end: "level", or "upright". A panel always stands upright.
        pattern: of the station's elements: "omni", or the sector pattern "38.901". The user's are isotropic.
    """

    phase_sign = 1  # TR 38.901, (7.5-22)

    def __init__(
        self, model: str = "C", delay_spread: float = 300e-9, orientation: str = "level", pattern: str = "omni"
    ) -> None:
        check_choice("pattern", pattern, ("omni", "38.901"))
        check_choice("CDL model", model, "ABCDE")
        check_choice("orientation", orientation, ("level", "upright"))
        self.model, self.orientation, self.pattern = model, orientation, pattern
        self.delay_spread = as_positive("delay_spread", delay_spread, " of seconds")

    def rays(self, array: Array, count: int, generator: torch.Generator) -> Rays:
        with seeded_sionna(generator) as phy:
            element = phy.channel.tr38901.PanelArray(1, 1, "single", "V", "omni", array.frequency, **_WHERE)
            model = phy.channel.tr38901.CDL(self.model, self.delay_spread, array.frequency, element, element, **_WHERE)
            drawn = model._create_rays(count)  # Sionna has no public way to a CDL's rays
        shape = drawn.aod.shape
        powers, delays = (values[..., None].expand(shape).flatten(1) for values in (drawn.powers, drawn.delays))
        columns = [
            powers / shape[-1],
            delays,
            *(getattr(drawn, name).flatten(1) for name in ("aod", "zod", "aoa", "zoa")),
        ]
        if self.model in "DE":
            direct = (model._k_factor, 0, model._los_aod, model._los_zod, model._los_aoa, model._los_zoa)
            columns = [
                torch.nn.functional.pad(own, [1, 0], value=float(first))
                for own, first in zip(columns, direct, strict=True)
            ]
        powers, delays, aod, zod, aoa, zoa = columns
        if self.pattern != "omni":  # Table 7.3-1
            off_axis = torch.stack([(aod + math.pi) % (2 * math.pi) - math.pi, zod - math.pi / 2]).rad2deg()
            powers = powers * 10 ** (-0.1 * (12 * (off_axis / 65).square().sum(0)).clamp(max=30))
        departures, arrivals = unit_vectors(aod, math.pi / 2 - zod), unit_vectors(aoa, math.pi / 2 - zoa)
        return Rays(departures[..., 1:], powers / powers.sum(1, keepdim=True), None, delays, None, arrivals)

    def rays_for(self, setup: Setup, count: int, generator: torch.Generator) -> Rays:
        rays, user = self.rays(setup.array, count, generator), setup.user_array
        if self.orientation == "level" or rays.arrivals is None:
            return rays
        at_station = rays.directions[..., 2 - setup.array.dimensions :]
        at_user = None if user is None else rays.arrivals[..., ::2][..., 2 - user.dimensions :]
        return replace(rays, directions=at_station, user_directions=at_user)

    def fading(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return random_phases(shape, generator)


class TDL(RaySource):
    """TDL-A to TDL-E, or A30, B100 and C300, whose delays are fixed. Antennas are uncorrelated.

    A moving user's taps fade as in Jakes's model. The first ray of TDL-D and TDL-E is their line of sight: it has a
    constant magnitude, and a random phase at each antenna. `delay_spread` is in seconds.
    """

    uncorrelated = True

    def __init__(self, model: str = "C", delay_spread: float = 300e-9) -> None:
        check_choice("TDL model", model, (*"ABCDE", *_FIXED))
        self.model = model
        self.delay_spread = as_positive("delay_spread", delay_spread, " of seconds")
        self._direct_rays = int(model in ("D", "E"))

    def rays(self, array: Array, count: int, generator: torch.Generator) -> Rays:
        powers, delays = (values.expand(count, -1) for values in _taps(self.model, self.delay_spread))
        return Rays(powers.new_zeros(*powers.shape, 2), powers, delays=delays)

    def rays_for(self, setup: Setup, count: int, generator: torch.Generator) -> Rays:
        rays = self.rays(setup.array, count, generator)
        if setup.motion is None or rays.delays is None:
            return rays
        direct = self._direct_rays
        shape = (count, rays.powers.shape[1] - direct, _SINUSOIDS)
        cosines = ((torch.arange(_SINUSOIDS) + uniform(0, 1, shape, generator)) * (2 * math.pi / _SINUSOIDS)).cos()
        cosines = torch.nn.functional.pad(cosines.flatten(1), [direct, 0], value=_DIRECT_COSINE)
        fastest = uniform(*setup.motion.speeds, (count, 1), generator) * (setup.array.frequency / SPEED_OF_LIGHT)
        rays_of_a_tap = torch.tensor([1] * direct + [_SINUSOIDS] * shape[1])
        powers = (rays.powers / rays_of_a_tap).repeat_interleave(rays_of_a_tap, 1)
        delays = rays.delays.repeat_interleave(rays_of_a_tap, 1)
        return Rays(powers.new_zeros(*powers.shape, 2), powers, delays=delays, dopplers=fastest * cosines)

    def fading(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        gains = super().fading(shape, generator)
        gains[:, : self._direct_rays].sgn_()  # a Gaussian's phase is uniform
        return gains


@cache
def _taps(model: str, delay_spread: float) -> tuple[Tensor, Tensor]:
    """Powers and delays. A line of sight is the first tap."""
    with seeded_sionna(torch.Generator().manual_seed(0)) as phy:
        line = phy.channel.tr38901.TDL(model, None if model in _FIXED else delay_spread, 1e9, **_WHERE)
    powers, delays = line.mean_powers.flatten(), line.delays.flatten()
    if line.los:
        direct = line.mean_power_los.reshape(1)
        powers, delays = torch.cat([direct, powers[:1] - direct, powers[1:]]), torch.cat([delays[:1], delays])
    return powers / powers.sum(), delays
