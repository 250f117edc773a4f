"""Subcarriers, as callers give them, and the delays that they tell apart. Frequencies are in Hz."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from .._base.errors import InputError
from .._base.records import per_channel
from .axis import Axis
from .sampling import Range, Sampled, as_range, as_samples, gaps_between

_CLOSEST = 1e3  # subcarriers that are closer were given as indices, or in kHz, MHz or GHz
_LEAST_SPACING = 1e4  # a lone number below this is more likely a count than a spacing
_LEAST_CARRIER = 1e8
EARLY = 0.1  # the share of the window that lies before zero, for a receiver whose timing is a little late
_LATE = 0.7  # of the window: a strongest path beyond is as likely to be early


class Frequency(Sampled):
    """Subcarriers at `offsets` from the `carrier`. A path's coordinate is its delay."""

    one_sided = True
    words = ("delays", "s", "subcarriers", "delay_range")

    def __init__(self, offsets: Tensor, outputs: Tensor | None, delays: Range, carrier: float) -> None:
        super().__init__(offsets, outputs, delays, "delays")
        self.carrier = carrier

    def doubt(self, points: Float[Tensor, "B L 1"], shares: Float[Tensor, "B L"]) -> str | None:
        if self.sought.stated or not self.confuses(self.window):
            return super().doubt(points, shares)
        strongest = points[..., 0].gather(1, shares.argmax(1, keepdim=True))
        earliest, latest = torch.stack(strongest.aminmax()).tolist()
        if earliest >= -EARLY and latest < _LATE:
            return super().doubt(points, shares)
        taken, other = ("early", "late") if earliest < -EARLY else ("late", "early")
        return (
            f"the strongest path was taken to come {taken}, but these pilots cannot tell delays {self.window:.3g} s "
            f"apart. If it is {other} instead, the estimate is wrong between the pilots; give delay_range"
        )

    @property
    def ratios(self) -> Float[Tensor, " size"]:  # type: ignore[override]
        return 1 + self.samples / self.carrier

    def retuned(self, ratios: Float[Tensor, " 1"]) -> Axis:
        return self.changed(carrier=self.carrier * float(ratios))

    def scan_size(self, size: int) -> int:
        """One with few factors, for the FFT."""
        unit = 2 ** max(0, size.bit_length() - 4)
        return unit * math.ceil(size / unit)

    def scanner(self, lines: Sequence[Tensor], like: Tensor) -> Callable[[Tensor], Tensor]:
        return self.fast_scanner(lines, like)


def delayed(values: Tensor, offsets: Float[Tensor, " K"], seconds: Float[Tensor, " B"]) -> Tensor:
    """Channels [B, ..., K] on the subcarriers at `offsets`, with every path so many `seconds` later."""
    phases = -2 * math.pi * per_channel(seconds, values) * offsets.to(seconds)
    return values * torch.polar(torch.ones_like(phases), phases).to(values)


def evenly_spaced(count: int, spacing: float) -> Float[Tensor, " K"]:
    """`count` offsets, centred on the carrier."""
    return (torch.arange(count, dtype=torch.float64, device="cpu") - (count - 1) / 2) * spacing


def as_offsets(name: str, value: Any, carrier: float, count: int | None = None) -> Float[Tensor, " K"]:
    """Offsets from the carrier, out of offsets, absolute frequencies or, if there are `count`, their spacing."""
    offsets, rounding = as_samples(name, value, "frequencies")
    if count is not None and len(offsets) == 1 < count:
        if not _LEAST_SPACING <= offsets[0] < carrier / count:
            raise InputError(
                f"{name} is the one number {offsets[0]:g}, which is no plausible spacing in Hz of {count} subcarriers; "
                "give each subcarrier's offset from the carrier"
            )
        return evenly_spaced(count, float(offsets[0]))
    if count not in (None, len(offsets)):
        raise InputError(f"{name} holds {len(offsets)} frequencies, but the last axis of y has {count}")
    if offsets.numpy().min() > carrier / 2:
        offsets = offsets - carrier
    if np.abs(offsets.numpy()).max() > carrier / 2:
        raise InputError(
            f"{name} reach {float(offsets.abs().max()):.3g} Hz from a carrier of {carrier:.3g} Hz; "
            "give offsets from the carrier or absolute frequencies, in Hz"
        )
    if len(offsets) > 1:
        _check_gaps(name, gaps_between(offsets), rounding)
    return offsets


def implied_carrier(subcarriers: Any) -> float:
    """Where no carrier is given: the middle of absolute frequencies, and otherwise inf, which no offset exceeds."""
    given = as_samples("subcarriers", subcarriers, "frequencies")[0].numpy()
    absolute = len(given) > 1 and given.min() > max(_LEAST_CARRIER, float(given.max() - given.min()))
    return float(given.min() + given.max()) / 2 if absolute else math.inf


def _check_gaps(name: str, gaps: NDArray[np.float64], rounding: float) -> None:
    if 0 < np.median(gaps) < _CLOSEST:
        raise InputError(f"{name} are {float(np.median(gaps)):.3g} apart; give them in Hz, not as indices, MHz or GHz")
    if rounding > 2e-3 * np.median(gaps) and rounding > 10:
        raise InputError(
            f"{name} are rounded to about {rounding:.0f} Hz, which is too coarse for their spacing; "
            "give them in double precision, or as offsets from the carrier"
        )
    if (gaps == 0).any():
        raise InputError(f"{name} holds the same frequency twice; put repeated pilots along the axis of T")


def default_delays(length: float) -> Range:
    """The range of this `length` that starts a little before zero."""
    return Range(-EARLY * length, length - EARLY * length, stated=False, allowed=length)


def as_delay_range(value: Any, offsets: Float[Tensor, " K"]) -> tuple[float, float]:
    """The least and the greatest delay, if `offsets` can tell apart all that lie between."""
    return as_range("delay_range", value, offsets, "delay", "seconds", "subcarriers")
