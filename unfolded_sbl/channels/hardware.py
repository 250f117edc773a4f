"""What a real array does to a channel: errors of gain, phase and position, and mutual coupling."""

import copy
import math
from dataclasses import dataclass, replace

import torch
from jaxtyping import Complex
from torch import Tensor

from .._base.errors import InputError
from ..arrays import SPEED_OF_LIGHT, Array
from ..model.pilots import through_pilots
from .ray_source import RaySource
from .setup import Ofdm, Setup
from .source import Channels, ChannelSource, seeded


@dataclass(frozen=True)
class Hardware:
    """One imperfect array. Its errors are Gaussian, drawn once from `seed`, and the same on every link and subcarrier.

    Attributes:
        gain_db, phase_deg: the deviations of the elements' gains. From 180° on, the phases are as good as uniform.
        position: the deviation of each coordinate, in wavelengths.
        coupling: the amplitude that reaches the nearest element. It falls as exp(−j 2π d) / d, within a polarisation.
    """

    gain_db: float = 0
    phase_deg: float = 0
    position: float = 0
    coupling: float = 0
    seed: int = 0

    def __post_init__(self) -> None:
        for name, most in (("gain_db", 40), ("phase_deg", 1e4), ("position", 2), ("coupling", 1)):
            if not isinstance(value := getattr(self, name), int | float) or not 0 <= value <= most:
                raise InputError(f"the hardware's {name} must be a number from 0 to {most:g}, not {value!r}")

    def _normal(self, purpose: str, *shape: int) -> Tensor:
        return torch.randn(shape, generator=seeded(self.seed, f"hardware {purpose}"), dtype=torch.float64)

    def gains(self, array: Array) -> Complex[Tensor, " N"]:
        """Of the elements, with unit mean power."""
        sizes = 10 ** (self.gain_db / 20 * self._normal("gain", array.antennas))
        phases = math.radians(self.phase_deg) * self._normal("phase", array.antennas)
        return torch.polar(sizes / sizes.square().mean().sqrt(), phases)

    def placed(self, array: Array) -> Array:
        """The array with its elements where they really are."""
        real, wavelength = copy.copy(array), SPEED_OF_LIGHT / array.frequency
        real.positions = array.positions + self.position * wavelength * self._normal("position", *array.positions.shape)
        return real

    def mixing(self, array: Array) -> Complex[Tensor, "N N"]:
        """Coupling, then the gains. Each element keeps its mean power under scattering from all sides."""
        gaps = (array.in_wavelengths()[:, None] - array.in_wavelengths()).norm(dim=2)
        coupled = gaps > 0
        if array.polarisation is not None:
            coupled &= array.polarisation[:, None] == array.polarisation
        sizes = torch.where(coupled, self.coupling * gaps.where(gaps > 0, math.inf).min() / gaps, 0)
        matrix = torch.polar(sizes, -2 * math.pi * gaps) + torch.eye(array.antennas)
        return self.gains(array)[:, None] * matrix * (math.sqrt(array.antennas) / matrix.norm())


class OnHardware(ChannelSource):
    """The channels of `source`, as `hardware` sees them. The estimators are still told the ideal array."""

    def __init__(self, source: ChannelSource, hardware: Hardware) -> None:
        if hardware.position and not isinstance(source, RaySource):
            raise InputError(f"position errors need rays, and {type(source).__name__} has only channel vectors")
        self.source, self.hardware, self.min_distance = source, hardware, source.min_distance
        self.uncorrelated = source.uncorrelated

    def draw(
        self,
        array: Array,
        count: int,
        generator: torch.Generator,
        observations: int = 1,
        uplink_frequency: float | None = None,
    ) -> Channels:
        return self.draw_for(Setup(array, observations, uplink_frequency=uplink_frequency), count, generator)

    def draw_wideband(
        self, array: Array, count: int, generator: torch.Generator, ofdm: Ofdm, uplink_frequency: float | None = None
    ) -> Channels:
        return self.draw_for(Setup(array, ofdm=ofdm, uplink_frequency=uplink_frequency), count, generator)

    def draw_for(self, setup: Setup, count: int, generator: torch.Generator) -> Channels:
        placed = replace(setup, array=self.hardware.placed(setup.array))
        return self._seen(self.source.draw_for(placed, count, generator), setup.array)

    def _seen(self, channels: Channels, array: Array) -> Channels:
        mixing, uplink = self.hardware.mixing(array).to(channels.downlink), channels.uplink
        uplink = None if uplink is None else through_pilots(mixing, uplink)
        return replace(channels, downlink=through_pilots(mixing, channels.downlink), uplink=uplink)

    def part(self, purpose: str) -> "OnHardware":
        return OnHardware(self.source.part(purpose), self.hardware)

    def users(self, array: Array) -> int | None:
        return self.source.users(array)

    def in_turn(self) -> "OnHardware":
        return OnHardware(self.source.in_turn(), self.hardware)
