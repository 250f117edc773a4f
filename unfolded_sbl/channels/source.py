"""What a channel source is, and how rays become channels."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..arrays import Array, steering
from ..errors import InputError, check_count
from ..measurement import Rays


def seeded(seed: int, purpose: str, *indices: int) -> torch.Generator:
    """A generator for one purpose. Different purposes never share a stream, even under the same seed."""
    check_count("seed", seed, 2**63, least=0)
    entropy = np.random.SeedSequence([seed, zlib.crc32(purpose.encode()), *indices])
    return torch.Generator().manual_seed(int(entropy.generate_state(1)[0]))


@contextmanager
def single_precision() -> Iterator[None]:
    """Draw the same numbers whatever torch's default dtype is; Lightning changes it for 64-bit training."""
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(default)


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


def upright_directions(azimuth: Tensor, elevation: Tensor) -> Tensor:
    """Direction cosines along the horizontal and vertical axes of an array that faces azimuth 0. Radians."""
    return torch.stack([elevation.cos() * azimuth.sin(), elevation.sin()], dim=-1)


@dataclass(frozen=True)
class Channels:
    """M downlink channels for each of B users and, where rays are known, those and the FDD uplink."""

    downlink: Complex[Tensor, "B N M"]
    uplink: Complex[Tensor, "B N 1"] | None = None
    rays: Rays | None = None


class ChannelSource(ABC):
    """Draws channels whose elements have unit mean power."""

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

    def part(self, purpose: str) -> "ChannelSource":
        """The source to "train", "validate" or "evaluate" on. A simulator never runs out, so it is its own."""
        return self

    def in_turn(self) -> "ChannelSource":
        """A source whose draws together repeat no user until all have been taken."""
        return self


class RaySource(ChannelSource):
    """Channels that are sums of plane waves, Eq. (1). A subclass writes `rays`.

    The uplink and further observations share the directions and powers, and have gains of their own.

    Attributes:
        normalise: scale each channel to ‖h‖² = N.
    """

    normalise = False

    @abstractmethod
    def rays(self, array: Array, count: int, generator: torch.Generator) -> Rays:
        """Directions and powers that sum to 1. A linear array reads only the first direction cosine."""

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
        rays = self.rays(array, count, generator)
        if rays.directions.shape[-1] < array.dimensions:
            raise InputError(f"{type(self).__name__} has no elevations, so it needs a linear array")
        directions, amplitudes = rays.directions[..., : array.dimensions], rays.powers.sqrt()[..., None]
        gains = amplitudes * self.fading((*rays.powers.shape, observations), generator)
        if rays.phases is not None:
            gains[..., 0] = torch.polar(amplitudes[..., 0], rays.phases)
        # Drawn even when unused, so that asking for the uplink changes no later draw.
        uplink_gains = amplitudes * self.fading((*rays.powers.shape, 1), generator)
        downlink, scale = self._sum(array.in_wavelengths(), directions, gains)
        uplink = None
        if uplink_frequency is not None:
            uplink, _ = self._sum(array.in_wavelengths(uplink_frequency), directions, uplink_gains)
        return Channels(downlink, uplink, Rays(directions, rays.powers * scale.square()[:, None]))

    def _sum(self, positions: Tensor, directions: Tensor, gains: Tensor) -> tuple[Tensor, Float[Tensor, " B"]]:
        channels = (gains.mT @ steering(positions, directions)).mT
        scale = channels.abs().square().mean((1, 2)).rsqrt() if self.normalise else torch.ones(len(channels))
        return channels * scale[:, None, None], scale
