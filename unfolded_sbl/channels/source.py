"""What a channel source is, and the random draws that sources share."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from jaxtyping import Complex
from torch import Tensor

from .._base.errors import InputError, check_count
from .._base.inputs import as_positive
from .._base.precision import SharedSwitch, on_the_cpu
from ..arrays import Array
from ..model.rays import Rays
from .setup import Ofdm, Setup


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
def reproducibly() -> Iterator[None]:
    """Draw the same numbers whatever torch's default dtype and device are, and under autocast too."""
    with _SINGLE, on_the_cpu():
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


def unit_vectors(azimuth: Tensor, elevation: Tensor) -> Tensor:
    """x, y and z, which is up. Radians."""
    return torch.stack([elevation.cos() * azimuth.cos(), elevation.cos() * azimuth.sin(), elevation.sin()], dim=-1)


def upright_directions(azimuth: Tensor, elevation: Tensor) -> Tensor:
    """Direction cosines along the horizontal and vertical axes of an array that faces azimuth 0. Radians."""
    return torch.stack([elevation.cos() * azimuth.sin(), elevation.sin()], dim=-1)


@dataclass(frozen=True)
class Channels:
    """The channels of B users; where rays are known, those and the uplink, which has one observation.

    After N come the axes of the `Setup`; where it has none, one of size 1.
    """

    downlink: Complex[Tensor, "B N ..."]
    uplink: Complex[Tensor, "B N ..."] | None = None
    rays: Rays | None = None


class ChannelSource(ABC):
    """Draws channels whose elements have unit mean power.

    Attributes:
        min_distance: metres to its nearest source, if its waves are spherical.
        uncorrelated: its antennas fade on their own, so their positions mean nothing.
    """

    min_distance: float | None = None
    uncorrelated = False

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

    def draw_for(self, setup: Setup, count: int, generator: torch.Generator) -> Channels:
        """`count` users on all the axes of `setup`."""
        if not setup.plain:
            raise InputError(
                f"{type(self).__name__} has no rays, so it cannot serve user_array, motion, extra_axes, "
                "or observations with ofdm"
            )
        if setup.ofdm is None:
            return self.draw(setup.array, count, generator, setup.observations, setup.uplink_frequency)
        return self.draw_wideband(setup.array, count, generator, setup.ofdm, setup.uplink_frequency)

    def part(self, purpose: str) -> "ChannelSource":
        """The source to "train", "validate" or "evaluate" on. A simulator never runs out, so it is its own."""
        return self

    def users(self, array: Array) -> int | None:
        """After how many draws `in_turn` the first user comes again. A simulator has no such number."""
        return None

    def in_turn(self) -> "ChannelSource":
        """A source whose draws together repeat no user until all have been taken."""
        return self
