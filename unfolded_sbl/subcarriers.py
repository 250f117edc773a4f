"""Subcarriers as callers give them, and the delays that they can tell apart. Frequencies are in Hz."""

from typing import Any

import torch
from jaxtyping import Float, Shaped
from torch import Tensor

from .errors import MAX_SUBCARRIERS, InputError, check_count
from .inputs import as_tensor, check_constant, check_finite

_CLOSEST = 1e3  # subcarriers that are closer were given as indices, or in kHz, MHz or GHz
_LEAST_SPACING = 1e4  # a lone number below this is more likely a count than a spacing
_EARLY = 0.1  # the share of the window that lies before zero, for a receiver whose timing is a little late


def evenly_spaced(count: int, spacing: float) -> Float[Tensor, " K"]:
    """`count` offsets, centred on the carrier."""
    return (torch.arange(count, dtype=torch.float64, device="cpu") - (count - 1) / 2) * spacing


def as_offsets(name: str, value: Any, carrier: float, count: int | None = None) -> Float[Tensor, " K"]:
    """Offsets from the carrier, out of offsets, absolute frequencies or, if there are `count`, their spacing."""
    given = as_tensor(name, value)
    check_constant(name, given)
    if given.is_complex() or given.numel() != max(given.shape, default=1) or given.numel() == 0:
        raise InputError(f"{name} must be a list of real frequencies, but has shape {list(given.shape)}")
    offsets = given.detach().cpu().double().flatten()
    check_finite(name, offsets)
    if count is not None and len(offsets) == 1 < count:
        if not _LEAST_SPACING <= offsets[0] < carrier / count:
            raise InputError(
                f"{name} is the one number {offsets[0]:g}, which is no plausible spacing in Hz of {count} subcarriers; "
                "give each subcarrier's offset from the carrier"
            )
        return evenly_spaced(count, float(offsets[0]))
    if count not in (None, len(offsets)):
        raise InputError(f"{name} holds {len(offsets)} frequencies, but the last axis of y has {count}")
    check_count(f"the number of {name}", len(offsets), MAX_SUBCARRIERS)
    rounding = torch.finfo(given.dtype).eps * float(offsets.abs().max())
    if (offsets > carrier / 2).all():
        offsets = offsets - carrier
    if (offsets.abs() > carrier / 2).any():
        raise InputError(
            f"{name} reach {float(offsets.abs().max()):.3g} Hz from a carrier of {carrier:.3g} Hz; "
            "give offsets from the carrier or absolute frequencies, in Hz"
        )
    if len(offsets) > 1:
        _check_gaps(name, offsets.sort().values.diff(), rounding)
    return offsets


def _check_gaps(name: str, gaps: Tensor, rounding: float) -> None:
    if 0 < gaps.median() < _CLOSEST:
        raise InputError(f"{name} are {float(gaps.median()):.3g} apart; give them in Hz, not as indices, MHz or GHz")
    if rounding > 2e-3 * gaps.median() and rounding > 10:
        raise InputError(
            f"{name} are rounded to about {rounding:.0f} Hz, which is too coarse for their spacing; "
            "give them in double precision, or as offsets from the carrier"
        )
    if (gaps == 0).any():
        raise InputError(f"{name} holds the same frequency twice; put repeated pilots along the axis of T")


def period(offsets: Float[Tensor, " K"]) -> float:
    """The least difference of two delays that look the same on all of `offsets`, in seconds; inf if there is none."""
    places = offsets.sort().values - offsets.min()
    gaps = places.diff()
    for parts in range(1, 13):
        steps = (gaps / gaps.min() * parts).round()
        rate = float(steps.sum() / gaps.sum())
        if (places * rate - (places * rate).round()).abs().max() < 0.005:
            return rate
    return float("inf")


def default_delays(offsets: Float[Tensor, " K"]) -> tuple[float, float]:
    """The delays to search: one period, but for scattered subcarriers no more than their gaps can support."""
    gaps = offsets.sort().values.diff()
    return delay_window(min(period(offsets), max(1 / float(gaps.median()), 4 / float(gaps.mean()))))


def delay_window(length: float) -> tuple[float, float]:
    """The least and the greatest delay of a window that starts a little before zero."""
    return -_EARLY * length, (1 - _EARLY) * length


def as_delay_range(value: Any, offsets: Float[Tensor, " K"]) -> tuple[float, float]:
    """The least and the greatest delay, if `offsets` can tell apart all that lie between."""
    ends = as_tensor("delay_range", value).flatten()
    if ends.is_complex() or len(ends) != 2 or not (ends.isfinite().all() and ends[0] < ends[1]):
        raise InputError(f"delay_range must be the least and the greatest delay in seconds, not {ends.tolist()}")
    low, high = ends.tolist()
    longest = period(offsets) if len(offsets) > 1 else float("inf")
    if high - low > 1.001 * longest:
        raise InputError(
            f"delay_range spans {high - low:.3g} s, but these subcarriers cannot tell apart delays that differ by "
            f"{longest:.3g} s; narrow it, and check that it is in seconds"
        )
    return low, high


def interpolated(values: Shaped[Tensor, "B N K"], known: Float[Tensor, " K"], wanted: Tensor | None) -> Tensor:
    """`values` on the `wanted` subcarriers: linear between the `known` ones, and held beyond them."""
    if wanted is None:
        return values
    (known, order), wanted = known.to(values.device).sort(), wanted.to(values.device)
    right = torch.searchsorted(known, wanted.contiguous()).clamp(1, len(known) - 1)
    share = ((wanted - known[right - 1]) / (known[right] - known[right - 1])).clamp(0, 1)
    return values[..., order[right - 1]] * (1 - share) + values[..., order[right]] * share
