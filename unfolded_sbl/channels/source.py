"""What a channel source is, and how rays become channels."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from jaxtyping import Complex
from torch import Tensor

from ..arrays import Array, steering
from ..base.errors import InputError, check_count
from ..base.inputs import as_positive
from ..base.precision import SharedSwitch
from ..problem.measurement import Rays
from .waves import Ofdm, waves


def seeded(seed: int, purpose: str, *indices: int) -> torch.Generator:
    """A generator for one purpose. Different purposes never share a stream, even under the same seed."""
    check_count("seed", seed, 2**63, least=0)
    entropy = np.random.SeedSequence([seed, zlib.crc32(purpose.encode()), *indices])
    return torch.Generator().manual_seed(int(entropy.generate_state(1)[0]))


def _default_to_single() -> Callable[[], None] | None:
    default = torch.get_default_dtype()
    if default == torch.float32:
        return None
    torch.set_default_dtype(torch.float32)
    return partial(torch.set_default_dtype, default)


_SINGLE = SharedSwitch(_default_to_single)


@contextmanager
def single_precision() -> Iterator[None]:
    """Draw the same numbers whatever torch's default dtype is; Lightning changes it for 64-bit training."""
    with _SINGLE:
        yield


def uniform(low: float, high: float, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Uniform draws from `low` to `high`."""
    return low + (high - low) * torch.rand(shape, generator=generator)


def log_uniform(low: float, high: float, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Draws whose logarithm is uniform."""
    return uniform(math.log(low), math.log(high), shape, generator).exp()


def complex_normal(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """CN(0, 1) draws."""
    return torch.randn(shape, generator=generator, dtype=torch.complex64)


def random_phases(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Draws that are uniform on the unit circle."""
    return torch.polar(torch.ones(shape), uniform(0, 2 * math.pi, shape, generator))


def distance_range(distance: float | Sequence[float]) -> tuple[float, float]:
    """The least and the greatest distance, from one or from both."""
    ends = list(distance) if isinstance(distance, Sequence) else [distance]
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise InputError(f"distance must be one number of metres, or the least and the greatest, not {distance}")
    return as_positive("distance", ends[0], " of metres"), as_positive("distance", ends[-1], " of metres")


def upright_directions(azimuth: Tensor, elevation: Tensor) -> Tensor:
    """Direction cosines along the horizontal and vertical axes of an array that faces azimuth 0. Radians."""
    return torch.stack([elevation.cos() * azimuth.sin(), elevation.sin()], dim=-1)


@dataclass(frozen=True)
class Channels:
    """M channels for each of B users, or one on each subcarrier; where rays are known, those and the uplink."""

    downlink: Complex[Tensor, "B N M"]
    uplink: Complex[Tensor, "B N #M"] | None = None
    rays: Rays | None = None


class ChannelSource(ABC):
    """Draws channels whose elements have unit mean power.

    Attributes:
        min_distance: metres to its nearest source, if its waves are spherical.
    """

    min_distance: float | None = None

    @abstractmethod
    def draw(
        self,
        array: Array,
        count: int,
        generator: torch.Generator,
        observations: int = 1,
        uplink_frequency: float | None = None,
    ) -> Channels:
        """`count` users with `observations` channels each, and their uplink if its carrier is given."""

    def draw_wideband(
        self, array: Array, count: int, generator: torch.Generator, ofdm: Ofdm, uplink_frequency: float | None = None
    ) -> Channels:
        """`count` users on every subcarrier of `ofdm`, and their uplink if its carrier is given."""
        raise InputError(f"{type(self).__name__} has no delays, so it cannot be used with ofdm")

    def part(self, purpose: str) -> "ChannelSource":
        """The source to "train", "validate" or "evaluate" on. A simulator never runs out, so it is its own."""
        return self

    def in_turn(self) -> "ChannelSource":
        """A source whose draws together repeat no user until all have been taken."""
        return self


class RaySource(ChannelSource):
    """Channels that are sums of waves, Eq. (1). A subclass writes `rays`.

    The uplink, further observations and a second polarisation share the rays, and have gains of their own.

    Attributes:
        normalise: scale each channel to ‖h‖² = N.
    """

    normalise = False

    @abstractmethod
    def rays(self, array: Array, count: int, generator: torch.Generator) -> Rays:
        """Directions and powers that sum to 1. A linear array reads only the first direction cosine."""

    def delayed_rays(self, array: Array, count: int, generator: torch.Generator) -> Rays:
        """Rays with delays. It serves a source that draws delays only when they are wanted."""
        return self.rays(array, count, generator)

    def fading(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """Gains of unit power."""
        return complex_normal(shape, generator)

    @single_precision()
    def draw(
        self,
        array: Array,
        count: int,
        generator: torch.Generator,
        observations: int = 1,
        uplink_frequency: float | None = None,
    ) -> Channels:
        return self._channels(
            array, self.rays(array, count, generator), generator, observations, None, uplink_frequency
        )

    @single_precision()
    def draw_wideband(
        self, array: Array, count: int, generator: torch.Generator, ofdm: Ofdm, uplink_frequency: float | None = None
    ) -> Channels:
        rays = self.delayed_rays(array, count, generator)
        if rays.delays is None:
            return super().draw_wideband(array, count, generator, ofdm)
        return self._channels(array, rays, generator, 1, ofdm, uplink_frequency)

    def _channels(
        self, array: Array, rays: Rays, generator: torch.Generator, count: int, ofdm: Ofdm | None, uplink: float | None
    ) -> Channels:
        if rays.directions.shape[-1] < array.dimensions:
            raise InputError(f"{type(self).__name__} has no elevations, so it needs a linear array")
        rays = replace(rays, directions=rays.directions[..., : array.dimensions])
        amplitudes, polarisations = rays.powers.sqrt()[..., None], 1 if array.polarisation is None else 2
        gains = amplitudes * self.fading((*rays.powers.shape, polarisations * count), generator)
        if rays.phases is not None:
            gains[..., 0] = torch.polar(amplitudes[..., 0], rays.phases)
        # Drawn even when unused, so that asking for the uplink changes no later draw.
        uplink_gains = amplitudes * self.fading((*rays.powers.shape, polarisations), generator)
        downlink, scale = self._sum(array, rays, gains, ofdm, None)
        truth = replace(rays, powers=rays.powers * scale.square()[:, None], phases=None)
        if uplink is None:
            return Channels(downlink, None, truth)
        return Channels(downlink, self._sum(array, rays, uplink_gains, ofdm, uplink)[0], truth)

    def _sum(
        self, array: Array, rays: Rays, gains: Tensor, ofdm: Ofdm | None, carrier: float | None
    ) -> tuple[Tensor, Tensor]:
        """The channels, and what each was scaled by."""
        if ofdm is None and rays.distances is None:
            channels = (gains.mT @ steering(array.in_wavelengths(carrier), rays.directions)).mT
        else:
            blocks = waves(array, rays, None if ofdm is None else ofdm.offsets, ofdm is None or ofdm.squint, carrier)
            channels = torch.cat([gains.mT[:, None] @ block for block in blocks], dim=1).permute(0, 3, 2, 1).flatten(2)
        if array.polarisation is not None:
            first, second = channels.chunk(2, dim=2)
            channels = torch.where(array.polarisation[:, None] == 0, first, second)
        scale = channels.abs().square().mean((1, 2)).rsqrt() if self.normalise else torch.ones(len(channels))
        return channels * scale[:, None, None], scale
