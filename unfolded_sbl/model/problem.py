"""What the stack is asked: y, and the model under which to fit it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from jaxtyping import Complex
from torch import Tensor

from .._base.records import rows_of
from ..axes.aperture import Aperture
from ..axes.frequency import Frequency
from .measurement import Measurement
from .noise import Noise
from .pattern import Pattern
from .pilots import is_unitary, through_pilots
from .remembered import RememberedPaths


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
        aperture: where the channel is sampled. It gives the paper's steering vector a.
        pattern: the paper's X, and any other matrix through which y sees the channel.
        dtype: the complex type to compute in.
        remembered: the paths of a site's captures, among which the channel may have a neighbour.
    """

    y: Complex[Tensor, "B T ..."]
    aperture: Aperture
    pattern: Pattern
    noise: Noise
    dtype: torch.dtype
    uplink: Uplink | None = None
    remembered: RememberedPaths | None = None

    @classmethod
    def of(cls, measurement: Measurement, dtype: torch.dtype, uplink: bool = False) -> "Problem":
        """Of the measurement of a part that `prepare` has made."""
        pattern, second = measurement.pattern(), None
        if uplink:
            assert measurement.h_uplink is not None
            second = Uplink(measurement.h_uplink, measurement.uplink_ratio)
        noise = Noise(measurement.known_noise)
        return cls(pattern.listed(measurement.y), measurement.aperture(uplink), pattern, noise, dtype, second)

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
        )

    @property
    def band(self) -> Frequency | None:
        """The axis of the subcarriers."""
        last = self.aperture.axes[-1]
        return last if isinstance(last, Frequency) else None

    def with_white_noise(self) -> "Problem":
        """The same channel, seen through pilots that also suppress any interferer."""
        if self.noise.is_white:
            return self
        whitener = self.noise.whitener()
        pattern = self.pattern.with_X(whitener[:, None] @ self.pattern.X.to(whitener))
        y = through_pilots(whitener, self.y.to(whitener))
        return replace(self, y=y, pattern=pattern, noise=Noise(self.noise.level))

    def as_raw(self) -> "Problem | None":
        """The same problem with a multiple of I for X, if X is a multiple of a unitary matrix."""
        X = self.pattern.X
        if X.shape[1] > 1 or not is_unitary(X[:, 0]).all():
            return None
        X = X[:, 0].to(torch.complex128)
        identity = torch.eye(X.shape[2], dtype=X.dtype, device=X.device)
        scale = X.detach().norm(dim=(1, 2), keepdim=True) / X.shape[2] ** 0.5
        undoing, noise = (X / scale).mH, self.noise
        if noise.directions is not None:
            noise = replace(noise, directions=undoing @ noise.directions)
        y = through_pilots(undoing, self.y.to(X))
        return replace(self, y=y, pattern=self.pattern.with_X((scale * identity)[:, None]), noise=noise)
