"""A link: one observation of the paths, with all that the solver needs in order to fit it."""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from .._base.linalg import as_pairs, energy, from_pairs, total_energy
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
        channel_unit: the same for h.
        known_noise: 1 / α where the user has stated it, and 0 where it is to be estimated.
    """

    observations: Complex[Tensor, "B T M"]
    sensing: Sensing
    dictionary: Dictionary
    outputs: Sensing
    responses: Dictionary
    scan: Scan | None
    observation_unit: Float[Tensor, " B"]
    channel_unit: Float[Tensor, " B"]
    known_noise: Float[Tensor, " B"] | None = None

    @property
    def aperture(self) -> Aperture:
        """Where it samples the field."""
        return self.dictionary.aperture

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
        return self.aperture.spread.to(self.observations.real)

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

    @cached_property
    def even_line(self) -> bool:
        """Whether y is the bare channel of a line with equal steps, in the far field and with one gain."""
        axis = self.aperture.axes[0]
        if self.dictionary is not self.responses or list(self.dictionary.axes) != [0] or not axis.directional:
            return False
        steps = axis.places.diff(dim=0)
        return axis.gains == steps.shape[1] == 1 and bool((steps - steps[0]).abs().max() < 1e-9 * steps[0].abs())

    @cached_property
    def unheard(self) -> Bool[Tensor, "B N"] | None:
        """The elements that no pilot uses; may be None if there are none."""
        X = self.sensing.matrix(0)
        return None if X is None or X[:, 0].all() else ~X.any(1).expand(len(self.observations), -1)

    @cached_property
    def precise(self) -> bool:
        """Whether a known noise level is so low that only double precision can factor the covariance of y."""
        if self.known_noise is None:
            return False
        rounding = torch.finfo(self.known_noise.dtype).eps * total_energy(self.observations)
        return bool(((self.known_noise > 0) & (self.known_noise < _ROOM * rounding / self.observations.shape[2])).any())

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
            channel_unit=self.channel_unit[channels],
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
