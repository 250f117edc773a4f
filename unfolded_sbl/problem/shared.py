"""Pilots on any resource elements of a slot, which several streams may share."""

from typing import Any, NamedTuple

from jaxtyping import Complex, Float, Int
from torch import Tensor

from ..axes.aperture import Aperture
from ..axes.streams import Streams
from ..base.inputs import check_finite
from .measurement import Measurement


class Pattern(NamedTuple):
    """What each of U streams sends on each of E resource elements, and which sounding and subcarrier those are."""

    pilots: Complex[Tensor, "E U"]
    soundings: Int[Tensor, " E"]
    tones: Int[Tensor, " E"]


def measured(y: Complex[Tensor, "B T E"], pattern: Pattern, noise: Float[Tensor, " B"], **options: Any) -> Measurement:
    """The measurement of h [B, N, U, S, K]. `options` are those of `Measurement`, with lists for S and K.

    A lone stream that sounds each entry equally well has its pilots divided out, so that the axes stay apart.
    """
    sizes, pilots = (len(options["times"]), len(options["subcarriers"])), pattern.pilots
    entries, power = pattern.soundings * sizes[1] + pattern.tones, pilots.detach().abs().square().sum(1)
    weights = power.new_zeros(sizes[0] * sizes[1]).index_add(0, entries, power)
    if pilots.shape[1] > 1 or pilots.requires_grad or weights.min() < 0.999 * weights.max():
        return SharedPilots(y, pattern, noise_variance=noise, **options)
    raw = y.new_zeros(*y.shape[:2], len(weights)).index_add(2, entries, y * pilots[:, 0].conj()) / weights
    return Measurement(raw.unflatten(2, (1, *sizes)), noise_variance=noise / weights.mean(), **options)


class SharedPilots(Measurement):
    """y [B, T, E] is the sum over the streams of h [B, N, U, S, K] times their pilots, kept as [B, T, E, 1, 1]."""

    def __init__(self, y: Tensor, pattern: Pattern, **options: Any) -> None:
        self.pattern = pattern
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
        antennas, streams, *others = super().aperture(uplink).axes
        return Aperture(
            (antennas, Streams(streams.size) if streams.size > 1 else streams.changed(groups=None), *others)
        )
