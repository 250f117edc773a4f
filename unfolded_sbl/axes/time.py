"""Soundings, as callers give them, and the Doppler shifts that they tell apart. Times are in seconds."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from .._base.errors import InputError
from .axis import Axis
from .sampling import Range, Sampled, as_range, as_samples, gaps_between, longest_range

_MANY = 128  # soundings
_FASTEST = 1e-8  # soundings that are closer cannot be in seconds
_SLOWEST = 0.03  # further apart they miss a walker's Doppler, so they are more likely in ms, in µs or indices
_FARTHEST = 100  # times the soundings' span: outputs beyond have another unit or origin
_EDGE, _AT_EDGE = 0.45, 0.1  # so much of the power, so far from the window's middle, suggests more beyond it


class Time(Sampled):
    """Soundings at `times`. A path's coordinate is its Doppler shift ν, and it turns as exp(+j 2π ν t)."""

    sign = -1
    words = ("Doppler shifts", "Hz", "soundings", "doppler_range")

    def __init__(self, times: Tensor, outputs: Tensor | None, dopplers: Range) -> None:
        super().__init__(times, outputs, dopplers, "dopplers")

    def scan_size(self, size: int) -> int:
        """Odd, so that a path which stands still is on the lattice."""
        return size | 1

    def scanner(self, lines: Sequence[Tensor], like: Tensor) -> Callable[[Tensor], Tensor]:
        """A matrix is exact at any times, but its size grows as their square."""
        return self.fast_scanner(lines, like) if self.size > _MANY else super().scanner(lines, like)

    def retuned(self, ratios: Float[Tensor, " 1"]) -> Axis:
        return self.changed(places=self.places * ratios)

    def doubt(self, points: Float[Tensor, "B L 1"], shares: Float[Tensor, "B L"]) -> str | None:
        if self.sought.stated or (shares * ((points[..., 0].abs() - 0.5).abs() < 0.5 - _EDGE)).sum(1).max() < _AT_EDGE:
            return super().doubt(points, shares)
        return (
            f"paths reach the Doppler shift of ±{self.window / 2:.3g} Hz that these soundings can tell apart. Any "
            "beyond it are taken for their aliases, which are wrong between the soundings; sound more often, or give "
            "doppler_range"
        )


def default_dopplers(times: Float[Tensor, " S"]) -> tuple[float, float]:
    """The Doppler shifts to search where none are given, in Hz."""
    return centred(longest_range(times))[:2]


def centred(length: float) -> Range:
    """The default range of this `length`."""
    return Range(-length / 2, length / 2, stated=False, allowed=length)


def as_times(value: Any, count: int, slow: bool) -> Float[Tensor, " S"]:
    """Of `count` soundings, from a list or from their interval. Unless they may be `slow`, that gets a warning."""
    times, rounding = as_samples("times", value, "seconds")
    if len(times) == 1 < count:
        times = times * torch.arange(count, device="cpu")
    if len(times) != count:
        raise InputError(f"times holds {len(times)} soundings, but y has {count} on their axis; it is [B, T, U, S, K]")
    if count == 1:
        return times
    gaps = gaps_between(times)
    if rounding > 2e-3 * np.median(gaps):
        raise InputError(
            f"times are rounded to about {rounding:.2g} s, which is too coarse for their interval; "
            "give them in double precision, or from the first sounding"
        )
    if gaps.min() < _FASTEST:
        raise InputError(
            f"two of the times are {float(gaps.min()):.3g} s apart; put repeated pilots along the axis of T"
        )
    if not slow and (doubt := unit_doubt(times)):
        warnings.warn(doubt, stacklevel=4)
    return times


def unit_doubt(times: Float[Tensor, " S"]) -> str | None:
    """Why `times` may not be in seconds."""
    if len(times) == 1 or (gap := float(gaps_between(times).min())) <= _SLOWEST:
        return None
    return f"times are {gap:.3g} apart; they must be in seconds. If they are, give doppler_range"


def as_output_times(value: Any, times: Float[Tensor, " S"]) -> Float[Tensor, " outputs"]:
    """Where the channel is wanted, if the soundings at `times` can say anything about it."""
    outputs = as_samples("output_times", value, "seconds")[0]
    if len(times) == 1 and not torch.equal(outputs, times):
        raise InputError("one sounding shows no Doppler shift, so it cannot give the channel at other output_times")
    if np.abs(outputs.numpy() - times.numpy().mean()).max() > _FARTHEST * np.ptp(times.numpy()):
        raise InputError(
            f"output_times run from {float(outputs.min()):.6g} to {float(outputs.max()):.6g}, and times from "
            f"{float(times.min()):.6g} to {float(times.max()):.6g}; both must be in seconds, from the same origin"
        )
    return outputs


def as_doppler_range(value: Any, times: Float[Tensor, " S"]) -> tuple[float, float]:
    """The least and the greatest Doppler shift, if `times` can tell apart all that lie between."""
    return as_range("doppler_range", value, times, "Doppler shift", "Hz", "soundings")
