"""What the solver is asked: a measurement whose checks are done, together with the model under which to fit it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .._base.records import rows_of
from ..algebra.sensing import Sensing
from ..axes.aperture import Aperture
from ..axes.axis import own_gains
from ..axes.frequency import Frequency, delayed
from .measurement import Measurement
from .noise import Noise
from .offsets import Offsets
from .pattern import Pattern
from .pilots import through_pilots

_UNITARY = 1e-4  # how far XᴴX may be from a multiple of I


class Uplink(NamedTuple):
    """An estimate of the channel at `ratio` times the carrier."""

    channel: Complex[Tensor, "B N ..."]
    ratio: float


@dataclass(frozen=True)
class Problem:
    """y = (the `pattern` applied to a sum of paths on the `aperture`) + `noise`. All of it is on the device of y.

    Another model of the same data is another `Problem`, made by `dataclasses.replace`.

    Attributes:
        y: with an axis for each of the aperture's; the last two as the pattern lists them.
        dtype: the complex type to compute in.
        lateness: how many seconds later than the aperture's range of delays each channel's paths are sought.
        synchronised: as in `Measurement`.
        offsets: the gain, phase and timing of each sounding, if they have been taken out of y.
    """

    y: Complex[Tensor, "B T ..."]
    aperture: Aperture
    pattern: Pattern
    noise: Noise
    dtype: torch.dtype
    uplink: Uplink | None = None
    lateness: Float[Tensor, " B"] | None = None
    synchronised: bool | None = None
    offsets: Offsets | None = None

    @classmethod
    def of(cls, measurement: Measurement, dtype: torch.dtype, uplink: bool = False) -> "Problem":
        """Of a measurement whose stated noise has been whitened."""
        pattern, second = measurement.pattern(), None
        if uplink:
            assert measurement.h_uplink is not None
            second = Uplink(measurement.h_uplink, measurement.uplink_ratio)
        noise = Noise(measurement.known_noise)
        y, aperture = pattern.listed(measurement.y), measurement.aperture(uplink)
        return cls(y, aperture, pattern, noise, dtype, second, synchronised=measurement.synchronised)

    def __len__(self) -> int:
        return len(self.y)

    def select(self, channels: Tensor) -> "Problem":
        """The problem of some of the channels."""
        return replace(
            self,
            y=self.y[channels],
            pattern=self.pattern.select(channels),
            noise=rows_of(self.noise, channels),
            uplink=None if self.uplink is None else self.uplink._replace(channel=self.uplink.channel[channels]),
            lateness=rows_of(self.lateness, channels),
            offsets=rows_of(self.offsets, channels),
        )

    @property
    def band(self) -> Frequency | None:
        """The axis of the subcarriers."""
        last = self.aperture.axes[-1]
        return last if isinstance(last, Frequency) else None

    def as_solved(self, aperture: Aperture) -> tuple[Complex[Tensor, "B T ..."], Sensing]:
        """y and its sensing, such that the noise is white and the delays lie in the range of the `aperture`."""
        y, pattern = self.y, self.pattern
        if self.lateness is not None and self.band is not None:
            y = delayed(y, pattern.entries_along(y.ndim - 2, self.band.samples), -self.lateness)
        if not self.noise.is_white:
            whitener = self.noise.whitener()
            y = through_pilots(whitener, y.to(whitener))
            pattern = pattern.with_X(whitener[:, None] @ pattern.X.to(whitener))
        return y, pattern.sensing(aperture)

    def uplink_as_solved(self) -> Complex[Tensor, "B N ..."]:
        """The same for the uplink's estimate."""
        assert self.uplink is not None
        if self.lateness is None or self.band is None:
            return self.uplink.channel
        return delayed(self.uplink.channel, self.band.samples, -self.lateness)

    def as_raw(self) -> "Problem | None":
        """The same problem with a multiple of I for X, if X is a multiple of a unitary matrix."""
        X = self.pattern.X
        if X.shape[1] > 1 or X.shape[2] != X.shape[3]:
            return None
        X = X[:, 0].to(torch.complex128)
        identity = torch.eye(X.shape[2], dtype=X.dtype, device=X.device)
        scale = X.detach().norm(dim=(1, 2), keepdim=True) / X.shape[2] ** 0.5
        undoing = (X / scale).mH
        if (undoing @ undoing.mH - identity).abs().max() > _UNITARY:
            return None
        noise = self.noise
        if noise.directions is not None:
            noise = replace(noise, directions=undoing.detach() @ noise.directions)
        y = through_pilots(undoing, self.y.to(X))
        return replace(self, y=y, pattern=self.pattern.with_X((scale * identity)[:, None]), noise=noise)

    def without_positions(self) -> "Problem":
        """With a gain for each of the station's antennas in place of a direction."""
        antennas, *others = self.aperture.axes
        return replace(self, aperture=Aperture((own_gains(antennas.size), *others)))
