"""A link: one observation of the paths, with all that the solver needs in order to fit it."""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from .._base.constants import uploaded
from .._base.linalg import as_pairs, energy, from_pairs, total_energy
from .._base.records import rows_of
from .._base.threads import cached_property
from ..axes.aperture import Aperture
from .dictionary import Dictionary
from .scan import Scan
from .sensing import Sensing

_ROUNDINGS = 64  # errors, of which a residual is made at the least
_ROOM = 30  # times the rounding error of y's energy, since the prior may hold more than y does


@dataclass(frozen=True)
class Link:
    """Observations y = Φ w + n. The downlink is one; the uplink estimate is another, whose pilots are I.

    Attributes:
        observations: y, rescaled so that ‖h‖² ≈ N across the antennas under pilots of unit power.
        dictionary: gives Φ.
        responses: gives the A of h = A w, whose entries `outputs` lays out. It is `dictionary` if y is all of h.
        scan: searches the lattice that a working set draws on.
        observation_unit: what 1 in `observations` is in the input's units; 0 where y is 0.
        pilot_unit: the same for the product of the pilots and any beams.
        known_noise: 1 / α where the user has stated it, and 0 where it is to be estimated.
        headroom: how many times more energy h may have than y shows, since whitening has hidden some of it.
        is_planned: no choice may rest on the values of y.
    """

    observations: Complex[Tensor, "B T M"]
    sensing: Sensing
    dictionary: Dictionary
    outputs: Sensing
    responses: Dictionary
    scan: Scan | None
    observation_unit: Float[Tensor, " B"]
    pilot_unit: Float[Tensor, " B"]
    known_noise: Float[Tensor, " B"] | None = None
    is_planned: bool = False
    headroom: Float[Tensor, " B"] | float = 1.0

    @property
    def aperture(self) -> Aperture:
        """Where it samples the field."""
        return self.dictionary.aperture

    @property
    def channel_unit(self) -> Float[Tensor, " B"]:
        """What 1 in h is in the input's units."""
        return self.observation_unit / self.pilot_unit

    @cached_property
    def power(self) -> Float[Tensor, " B"]:
        """The mean of |y|². Rescaling has fixed it, so it needs no gradient."""
        return total_energy(self.observations.detach()) / self.observations[0].numel()

    @cached_property
    def least_noise(self) -> Float[Tensor, " B"]:
        """The variance of what rounding leaves of y, once a fit is taken from it."""
        return (_ROUNDINGS * torch.finfo(self.power.dtype).eps) ** 2 * self.power

    @cached_property
    def knows_noise(self) -> Bool[Tensor, " B"]:
        """Where the user has stated it."""
        return self.stated_noise > 0

    @cached_property
    def stated_noise(self) -> Float[Tensor, " B"]:
        """`known_noise`, with 0 for each channel if there is none."""
        return (
            self.observations.real.new_zeros(len(self.observations)) if self.known_noise is None else self.known_noise
        )

    @cached_property
    def spread(self) -> Float[Tensor, "D D"]:
        """`Aperture.spread`."""
        return uploaded(self.aperture.spread, self.observations.real)

    @cached_property
    def sharpness(self) -> Float[Tensor, " D"]:
        """‖a′‖ / ‖a‖ along each axis. Its inverse is the natural unit of a step: 0.55 of a beamwidth."""
        return self.spread.diagonal().sqrt()

    @property
    def antennas(self) -> int:
        """N, which the weights' variances sum to."""
        return self.dictionary.antennas

    @property
    def mean_norm(self) -> float:
        """‖φ‖² of all of a point's columns, on average."""
        return self.observations.shape[1] / (self.antennas if self.sensing.maps[0] is None else 1)

    @property
    def even_line(self) -> bool:
        """Whether y is the bare channel of a line with equal steps, in the far field and with one gain."""
        return self.dictionary is self.responses and self.dictionary.line_step is not None

    @cached_property
    def unheard(self) -> Bool[Tensor, "B N"] | None:
        """The elements that no pilot uses; may be None if there are none."""
        unused = self.sensing.unused_elements
        return None if unused is None else unused.expand(len(self.observations), -1)

    @cached_property
    def _is_noise_faint(self) -> Bool[Tensor, " B"]:
        """Where a known noise level is so low that only double precision can factor the covariance of y."""
        rounding = torch.finfo(self.stated_noise.dtype).eps * total_energy(self.observations)
        return self.knows_noise & (self.stated_noise < _ROOM * rounding / self.observations.shape[2])

    @cached_property
    def precise(self) -> bool:
        """Whether to factor that covariance in double precision."""
        return self.known_noise is not None and (self.is_planned or bool(self._is_noise_faint.any()))

    @cached_property
    def epsilon(self) -> Float[Tensor, " B"] | float:
        """The rounding error to allow for in it. A channel gains nothing from a neighbour that made it `precise`."""
        own = torch.finfo(self.observations.dtype).eps
        return torch.where(self._is_noise_faint, torch.finfo(torch.float64).eps, own) if self.precise else own

    def noise(self, estimated: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
        """1 / α: the known one, and otherwise the `estimated`."""
        return estimated if self.known_noise is None else torch.where(self.knows_noise, self.known_noise, estimated)

    def select(self, channels: Tensor) -> "Link":
        """The link of some of the channels."""
        dictionary = self.dictionary.select(channels)
        return replace(
            self,
            observations=self.observations[channels],
            sensing=self.sensing.select(channels),
            dictionary=dictionary,
            responses=dictionary if self.responses is self.dictionary else self.responses,
            scan=None if self.scan is None else self.scan.select(channels),
            observation_unit=self.observation_unit[channels],
            pilot_unit=self.pilot_unit[channels],
            headroom=rows_of(self.headroom, channels),
            known_noise=None if self.known_noise is None else self.known_noise[channels],
        )


def rescale(values: Tensor, power: float | None, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Each row of `values` at mean power `power`, or as it is, and the factor that undoes it. Zero stays zero."""
    if power is None:
        return values.to(dtype), values.new_ones(len(values), dtype=torch.float64)
    flat = values.flatten(1).to(torch.complex128)  # so that no square overflows, whatever the units
    mean = energy(flat) / (flat.shape[1] * power)
    unit = torch.where(mean > 0, mean, 1.0).sqrt()
    return from_pairs(as_pairs(flat) / unit[:, None]).to(dtype).reshape(values.shape), unit * (mean > 0)
