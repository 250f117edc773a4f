"""A measurement as links: observations of the same paths, each rescaled to the size the priors suit."""

import math
from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from ...measurement import Measurement
from ...threads import cached_property
from ..geometry.aperture import Aperture
from ..geometry.band import BandDictionary
from ..geometry.dictionary import Dictionary, with_pilots
from ..geometry.grid import Grid, WorkingSet
from ..geometry.scan import Scan
from ..geometry.table import tabulate
from ..linalg import as_pairs, energy, from_pairs


@dataclass(frozen=True)
class Link:
    """Observations y = Φ w + n. The downlink is one; the uplink estimate is another, whose pilots are I.

    Attributes:
        observations: y, rescaled so that a channel has ‖h‖² ≈ N under pilots of unit power. With K subcarriers its
            length is T K.
        dictionary: gives Φ.
        responses: gives the bare array's A where the channel is wanted, with unit norm on each subcarrier.
        scan: searches the lattice that a working set draws on.
        observation_unit: what 1 in `observations` is in the input's units; 0 where y is 0.
        channel_unit: the same for h.
        known_noise: 1 / α where the user has stated it, and 0 where it is to be estimated.
        unheard: the elements that no pilot uses; may be None if there are none.
    """

    observations: Complex[Tensor, "B T M"]
    aperture: Aperture
    dictionary: Dictionary
    responses: Dictionary
    scan: Scan | None
    observation_unit: Float[Tensor, " B"]
    channel_unit: Float[Tensor, " B"]
    known_noise: Float[Tensor, " B"] | None = None
    unheard: Bool[Tensor, "B N"] | None = None

    @cached_property
    def spread(self) -> Float[Tensor, "D D"]:
        """`Aperture.spread`."""
        return self.aperture.spread.to(self.observations.real)

    @cached_property
    def sharpness(self) -> Float[Tensor, " D"]:
        """‖a′‖ / ‖a‖ along each axis. Its inverse is the natural unit of a step: 0.55 of a beamwidth."""
        return self.spread.diagonal().sqrt()

    @property
    def antennas(self) -> int:
        """N."""
        return len(self.aperture.positions)

    def noise(self, estimated: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
        """1 / α: the known one, and otherwise the `estimated`."""
        return estimated if self.known_noise is None else torch.where(self.known_noise > 0, self.known_noise, estimated)

    def select(self, channels: Tensor) -> "Link":
        """The link of some of the channels."""
        return replace(
            self,
            observations=self.observations[channels],
            dictionary=self.dictionary.select(channels),
            scan=None if self.scan is None else self.scan.select(channels),
            observation_unit=self.observation_unit[channels],
            channel_unit=self.channel_unit[channels],
            known_noise=None if self.known_noise is None else self.known_noise[channels],
            unheard=None if self.unheard is None else self.unheard[channels],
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
    aperture, X = replace(Aperture.of(measurement), axes=grid.axes), measurement.X
    y, unit = rescale(torch.atleast_3d(measurement.y), measurement.array.antennas, dtype)
    pilots, pilot_unit = rescale(X if X.ndim == 4 else X.reshape(-1, 1, *X.shape[-2:]), 1.0, dtype)
    noise = measurement.known_noise
    if noise is not None:  # far above the power of y, more noise changes nothing but could overflow
        noise = (noise / torch.where(unit > 0, unit, math.inf).square()).clamp(max=1e6 * X.shape[-1]).to(y.real)
    unheard = None if pilots[:, 0, 0].all() else ~pilots.any((1, 2)).expand(len(y), -1)
    seen = _seen(y, aperture, grid, pilots, measurement.output_subcarriers)
    links = [Link(*seen, unit, unit / pilot_unit, noise, unheard)]
    if uplink_power is not None:
        assert measurement.h_uplink is not None and measurement.uplink_frequency is not None
        estimate, unit = rescale(torch.atleast_3d(measurement.h_uplink), uplink_power, dtype)
        carrier = aperture.carrier - measurement.frequency + measurement.uplink_frequency
        links.append(Link(*_seen(estimate, replace(aperture, carrier=carrier), grid), unit, unit))
    return tuple(links)


def _seen(
    y: Tensor, aperture: Aperture, grid: Grid, pilots: Tensor | None = None, outputs: Tensor | None = None
) -> tuple[Tensor, Aperture, Dictionary, Dictionary, Scan | None]:
    """The first fields of a link. `pilots` are [B or 1, K or 1, T, N]."""

    def bare(aperture: Aperture) -> Dictionary:
        if aperture.band is not None:
            return BandDictionary.of(aperture, y)
        return tabulate(aperture.places.to(y.device), grid.reach, len(grid.start), y)

    dictionary = bare(aperture)
    responses = dictionary if outputs is None else bare(aperture.on(outputs))
    if aperture.masks is not None:
        responses = with_pilots(responses, torch.eye(len(aperture.positions)).to(y)[None], aperture.masks)
    if pilots is None:
        dictionary = responses
    else:
        dictionary = with_pilots(dictionary, pilots.transpose(1, 2).flatten(1, 2), aperture.masks)
        if isinstance(dictionary, BandDictionary):
            dictionary = replace(dictionary, varied=pilots.shape[1] > 1)
    scan = (
        Scan.of(aperture, grid.lines, None if pilots is None else pilots.detach(), y)
        if isinstance(grid, WorkingSet)
        else None
    )
    return y if aperture.band is None else y.reshape(len(y), -1, 1), aperture, dictionary, responses, scan
