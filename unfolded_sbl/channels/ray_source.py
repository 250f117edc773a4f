"""How rays become channels."""

import math
from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from .._base.errors import InputError
from ..arrays import SPEED_OF_LIGHT, Array, steering, ula
from ..model.rays import Rays
from .setup import Ofdm, Setup
from .source import Channels, ChannelSource, complex_normal, random_phases, reproducibly, uniform, unit_vectors
from .waves import link_waves, turns

_ARRIVAL_ELEVATION = math.radians(15)  # where a source gives no arrivals, they come from all around, within ± this


class RaySource(ChannelSource):
    """Channels that are sums of waves, Eq. (1). A subclass writes `rays`.

    The uplink, further observations and a second polarisation share the rays, and have gains of their own. The user's
    array lies along x, and stands upright if it is a panel.

    Attributes:
        normalise: scale each channel to entries of unit mean power.
        gain_db: then amplify it by this much, which raises the SNR above the stated one.
        phase_sign: a ray in direction r reaches the element at p with exp(sign · j 2π p·r / λ), at both ends. The
            paper has −1, and 3GPP has +1. The true paths of a draw are always stated with the paper's sign.
    """

    normalise = False
    gain_db = 0.0
    phase_sign = -1

    @abstractmethod
    def rays(self, array: Array, count: int, generator: torch.Generator) -> Rays:
        """Directions and powers that sum to 1. A linear array reads only the first direction cosine."""

    def delayed_rays(self, array: Array, count: int, generator: torch.Generator) -> Rays:
        """Rays with delays. It serves a source that draws delays only when they are wanted."""
        return self.rays(array, count, generator)

    def rays_for(self, setup: Setup, count: int, generator: torch.Generator) -> Rays:
        """It serves a source whose rays depend on the band or on the soundings."""
        return (self.rays if setup.ofdm is None else self.delayed_rays)(setup.array, count, generator)

    def fading(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """Gains of unit power."""
        return complex_normal(shape, generator)

    def draw(
        self,
        array: Array,
        count: int,
        generator: torch.Generator,
        observations: int = 1,
        uplink_frequency: float | None = None,
    ) -> Channels:
        return self._channels(Setup(array, observations, uplink_frequency=uplink_frequency), count, generator)

    def draw_wideband(
        self, array: Array, count: int, generator: torch.Generator, ofdm: Ofdm, uplink_frequency: float | None = None
    ) -> Channels:
        return self._channels(Setup(array, ofdm=ofdm, uplink_frequency=uplink_frequency), count, generator)

    def draw_for(self, setup: Setup, count: int, generator: torch.Generator) -> Channels:
        return (super().draw_for if setup.plain else self._channels)(setup, count, generator)

    @reproducibly()
    def _channels(self, setup: Setup, count: int, generator: torch.Generator) -> Channels:
        rays = _at_the_user(self._checked(self.rays_for(setup, count, generator), setup), setup, generator)
        if self.phase_sign > 0:
            rays = _mirrored(rays)
        groups = [int(self._labels(array).max()) + 1 for array in (setup.array, setup.user_array)]
        amplitudes, shape = rays.powers.sqrt()[..., None], (*rays.powers.shape, *groups, -1)
        gains = amplitudes * self.fading((*rays.powers.shape, math.prod(groups) * setup.observations), generator)
        if rays.phases is not None:
            gains[..., 0] = torch.polar(amplitudes[..., 0], rays.phases)
        # Drawn even when unused, so that asking for the uplink changes no later draw.
        uplink_gains = amplitudes * self.fading((*rays.powers.shape, math.prod(groups)), generator)
        extra = _along_extra_axes(setup, rays, generator)
        downlink, scale = self._sum(setup, rays, gains.reshape(shape), setup.array.frequency, extra)
        truth = replace(rays, powers=rays.powers * scale.square()[:, None], phases=None)
        if setup.uplink_frequency is None:
            return Channels(downlink, None, truth)
        once = replace(setup, observations=1)
        uplink = self._sum(once, rays, uplink_gains.reshape(shape), setup.uplink_frequency, extra)
        return Channels(downlink, uplink[0], truth)

    def _checked(self, rays: Rays, setup: Setup) -> Rays:
        if setup.ofdm is not None and rays.delays is None:
            raise InputError(f"{type(self).__name__} has no delays, so it cannot be used with ofdm")
        if rays.directions.shape[-1] < setup.array.dimensions:
            raise InputError(f"{type(self).__name__} has no elevations, so it needs a linear array")
        return replace(rays, directions=rays.directions[..., : setup.array.dimensions])

    def _labels(self, array: Array | None) -> Tensor:
        """Which of a ray's gains each element takes."""
        if array is not None and self.uncorrelated:
            return torch.arange(array.antennas)
        return torch.zeros(1, dtype=torch.long) if array is None or array.polarisation is None else array.polarisation

    def _sum(
        self, setup: Setup, rays: Rays, gains: Tensor, carrier: float, extra: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The channels, and what each was scaled by. `gains` are [B, P, at the station, at the user, M].

        `extra` is each ray's response along the extra axes.
        """
        array, ofdm, times = setup.array, setup.ofdm, None if setup.motion is None else setup.motion.all_times
        offsets = None if ofdm is None else ofdm.offsets
        gains = gains[:, :, :, self._labels(setup.user_array)].flatten(3)
        later = turns(rays, times, carrier / array.frequency)
        if extra is not None:
            later = (extra[..., None] * later[:, :, None]).flatten(2)
        weights = gains[:, None, ..., None] * later[:, None, :, None, None]
        if self.uncorrelated:
            lone, plain = ula(1, frequency=array.frequency), replace(rays, directions=rays.directions[..., :1])
            ends = link_waves(lone, None, plain, offsets, False, carrier)
        elif setup.plain and ofdm is None and rays.distances is None:  # the paper's case needs no double precision
            ends = iter(
                [(steering(array.in_wavelengths(carrier), rays.directions)[:, None], gains.new_ones(1, 1, 1, 1))]
            )
        else:
            ends = link_waves(array, setup.user_array, rays, offsets, ofdm is None or ofdm.squint, carrier)
        blocks = [station.mT @ (weights * user[:, :, :, None, :, None]).flatten(3) for station, user in ends]
        channels = torch.cat(blocks, dim=1).unflatten(3, (gains.shape[2], -1)).movedim(1, -1)
        channels = channels.take_along_dim(self._labels(array).reshape(1, -1, 1, 1, 1), 2)
        channels = channels.reshape(len(channels), array.antennas, *(setup.sizes or [1]))
        scale = channels.abs().square().flatten(1).mean(1).rsqrt() if self.normalise else torch.ones(len(channels))
        scale = scale * 10 ** (self.gain_db / 20)
        return channels * scale.reshape(-1, *[1] * (channels.ndim - 1)), scale


def _along_extra_axes(setup: Setup, rays: Rays, generator: torch.Generator) -> Tensor | None:
    """[B, P, entries]. A ray lies anywhere in each axis's ranges, and has a random phase for each group of entries."""
    total, shape = None, tuple(rays.powers.shape)
    for axis in setup.extra_axes:
        columns = [uniform(low, high, (*shape, 1), generator) for low, high in axis.ranges]
        response = axis.response(torch.cat([torch.zeros(*shape, 0), *columns], dim=2))
        if axis.groups is not None:
            response = response * random_phases((*shape, axis.gains), generator)[..., axis.groups]
        total = response if total is None else (total[..., None] * response[:, :, None]).flatten(2)
    return total


def _mirrored(rays: Rays) -> Rays:
    """The same waves under the opposite sign of the arrays' phases. Delays and Doppler shifts do not depend on it."""
    user_directions = None if rays.user_directions is None else -rays.user_directions
    return replace(rays, directions=-rays.directions, user_directions=user_directions)


def _at_the_user(rays: Rays, setup: Setup, generator: torch.Generator) -> Rays:
    """With the direction cosines at the user's array and the Doppler shifts, as far as `setup` needs them."""
    if setup.user_array is None and setup.motion is None:
        return rays
    arrivals, shape = rays.arrivals, rays.powers.shape
    if arrivals is None:
        azimuth, elevation = (uniform(-limit, limit, shape, generator) for limit in (math.pi, _ARRIVAL_ELEVATION))
        arrivals = unit_vectors(azimuth, elevation)
    if setup.user_array is not None:
        directions = arrivals[..., ::2] if rays.user_directions is None else rays.user_directions
        rays = replace(rays, user_directions=directions[..., : setup.user_array.dimensions])
    if setup.motion is not None and rays.dopplers is None:
        ranges = (0, 2 * math.pi), setup.motion.speeds
        heading, speed = (uniform(low, high, (shape[0], 1), generator) for low, high in ranges)
        along = torch.linalg.vecdot(arrivals, unit_vectors(heading, 0 * heading))
        rays = replace(rays, dopplers=along * speed * (setup.array.frequency / SPEED_OF_LIGHT))
    return rays
