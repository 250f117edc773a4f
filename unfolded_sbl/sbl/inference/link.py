"""A measurement as links: observations of the same directions, each rescaled to the size the priors suit."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ...measurement import Measurement
from ..geometry.dictionary import Dictionary, tabulate, with_pilots
from ..geometry.grid import Grid
from ..linalg import as_pairs, energy, from_pairs


@dataclass(frozen=True)
class Link:
    """Observations y = Φ w + n. The downlink is one; the uplink estimate is another, whose pilots are I.

    Attributes:
        observations: y, rescaled so that a channel has ‖h‖² ≈ N under pilots of unit power.
        dictionary: gives Φ.
        responses: gives the bare array's A, with unit columns.
        observation_unit: what 1 in `observations` is in the input's units; 0 where y is 0.
        channel_unit: the same for h.
        known_noise: 1 / α where the user has stated it, and 0 where it is to be estimated.
    """

    observations: Complex[Tensor, "B T M"]
    dictionary: Dictionary
    responses: Dictionary
    observation_unit: Float[Tensor, " B"]
    channel_unit: Float[Tensor, " B"]
    known_noise: Float[Tensor, " B"] | None = None

    @cached_property
    def spread(self) -> Float[Tensor, "D D"]:
        """The covariance of the elements' wavenumbers 2πp."""
        positions = self.responses.positions
        return (4 * math.pi**2 / len(positions) * positions.T @ positions).to(self.observations.real)

    @cached_property
    def sharpness(self) -> Float[Tensor, " D"]:
        """‖a′‖ / ‖a‖ along each axis. Its inverse is the natural unit of a step: 0.55 of a beamwidth."""
        return self.spread.diagonal().sqrt()

    def select(self, channels: Tensor) -> "Link":
        """The link of some of the channels."""
        return replace(
            self,
            observations=self.observations[channels],
            dictionary=self.dictionary.select(channels),
            observation_unit=self.observation_unit[channels],
            channel_unit=self.channel_unit[channels],
            known_noise=None if self.known_noise is None else self.known_noise[channels],
        )


def rescale(values: Tensor, power: float, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Each row of `values` at mean power `power`, and the factor that undoes it. A zero row stays zero."""
    flat = values.flatten(1).to(torch.complex128)  # so that no square overflows, whatever the units
    mean = energy(flat) / (flat.shape[1] * power)
    unit = torch.where(mean > 0, mean, 1.0).sqrt()
    return from_pairs(as_pairs(flat) / unit[:, None]).to(dtype).reshape(values.shape), unit * (mean > 0)


def make_links(
    measurement: Measurement, grid: Grid, uplink_power: float | None, dtype: torch.dtype
) -> tuple[Link, ...]:
    """The downlink and, if `uplink_power` is given, the uplink estimate at that mean power."""
    array = measurement.array
    y, unit = rescale(torch.atleast_3d(measurement.y), array.antennas, dtype)
    pilots, pilot_unit = rescale(measurement.X.reshape(-1, *measurement.X.shape[-2:]), 1.0, dtype)

    def responses(frequency: float | None) -> Dictionary:
        positions = array.in_wavelengths(frequency)
        centred = (positions - positions.mean(0)) @ grid.axes
        return tabulate(centred.to(y.device), grid.reach, len(grid.start), y)

    bare = responses(None)
    noise = measurement.known_noise
    if noise is not None:  # far above the power of y, more noise changes nothing but could overflow
        noise = (noise / torch.where(unit > 0, unit, math.inf).square()).clamp(max=1e6 * array.antennas).to(y.real)
    links = [Link(y, with_pilots(bare, pilots), bare, unit, unit / pilot_unit, noise)]
    if uplink_power is not None:
        assert measurement.h_uplink is not None
        estimate, unit = rescale(torch.atleast_3d(measurement.h_uplink), uplink_power, dtype)
        bare = responses(measurement.uplink_frequency)
        links.append(Link(estimate, bare, bare, unit, unit))
    return tuple(links)
