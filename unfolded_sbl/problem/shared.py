"""Pilots on any resource elements of a slot, which several streams may share."""

from typing import Any, NamedTuple

from jaxtyping import Complex, Float, Int
from torch import Tensor

from ..axes.aperture import Aperture
from ..axes.frequency import Frequency
from ..axes.streams import Streams
from ..base.inputs import check_finite
from .measurement import Measurement


class Pattern(NamedTuple):
    """What each of U streams sends on each of E resource elements, and which sounding and subcarrier those are."""

    pilots: Complex[Tensor, "E U"]
    soundings: Int[Tensor, " E"]
    tones: Int[Tensor, " E"]


class SharedPilots(Measurement):
    """y [B, T, E] is the sum over the streams of h [B, N, U, S, K] times their pilots. It is kept as [B, T, E, 1, 1].

    Args:
        delays: a range within which the pattern tells paths and streams apart. It moves with the data.
        options: those of `Measurement`, with `times` and `subcarriers` as lists.
    """

    def __init__(self, y: Tensor, pattern: Pattern, delays: tuple[float, float], **options: Any) -> None:
        self.pattern, self._delays = pattern, delays
        self._sizes = pattern.pilots.shape[1], len(options["times"]), len(options["subcarriers"])
        super().__init__(y[..., :1, None, None].expand(-1, -1, *self._sizes), **options)
        check_finite("y", y)
        self.y = y[..., None, None]

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.X.shape[-1], *self._sizes

    @property
    def repeated(self) -> bool:
        return False

    @property
    def offsets_of_y(self) -> Float[Tensor, "E 1 1"]:
        assert self.subcarriers is not None
        return self.subcarriers[self.pattern.tones.cpu(), None, None]

    def joint_maps(self) -> dict[int, Tensor]:
        return {1: self.pattern.pilots[None], 2: self.pattern.soundings, 3: self.pattern.tones}

    def aperture(self, uplink: bool = False) -> Aperture:
        assert self.subcarriers is not None
        antennas, streams, time, _ = super().aperture(uplink).axes
        band = Frequency(self.subcarriers, self.output_subcarriers, self.delay_range or self._delays, self.carrier)
        streams = Streams(streams.size) if streams.size > 1 else streams.changed(groups=None)
        return Aperture((antennas, streams, time, band.changed(stated=self.delay_range is not None)))
