"""Which bins of a capture hold the channel, and their order: as the flags state it, or else as the values show it."""

import argparse
import math
from dataclasses import replace

import torch
from jaxtyping import Bool
from torch import Tensor

from .._base.errors import InputError
from ..checks.subcarrier_detection import listed, read_bins
from ..model.estimate import Estimate
from ..model.measurement import Measurement
from .shell import warn

_LOOKED_AT = 32  # channels
_GUARD = 1 / 12  # of a frame's width: so far beyond it, its paths still say what the channel is


def with_bins_settled(measurement: Measurement, flags: argparse.Namespace, spacing_alone: bool) -> Measurement:
    """A `spacing_alone` leaves both open. A list of frequencies is taken as it is."""
    if not measurement.wideband and (flags.bins is not None or flags.bin_order is not None):
        raise InputError("--bins and --bin-order need --subcarriers")
    if flags.bin_order is not None and not spacing_alone:
        raise InputError("--bin-order is for a spacing alone; a list of subcarriers states their order")
    count = measurement.y.shape[-1]
    if flags.bins:
        if max(flags.bins) >= count:
            raise InputError(f"--bins goes up to {max(flags.bins)}, but y has the bins 0 to {count - 1}")
        measurement = _without(measurement, sorted(set(range(count)) - set(flags.bins)))
    if not (measurement.wideband and spacing_alone):
        return measurement

    found = read_bins(measurement[:: math.ceil(len(measurement) / _LOOKED_AT)])
    if flags.bins is None and found.unused:
        measurement = _without(measurement, found.unused)
        print(f"Assumed: bins {listed(found.unused)} (counting from 0) hold no channel; --bins states those that do")
    if flags.bin_order is None and found.fft_order:
        print("Assumed: the subcarriers are in FFT order, from DC on (--bin-order fft)")
    elif flags.bin_order is None and found.fft_order is None:
        warn(
            "the subcarriers are read as ascending, but their weak middle suggests FFT order; give --bin-order, --bins"
        )
    if flags.bin_order == "fft" or (flags.bin_order is None and found.fft_order):
        assert measurement.subcarriers is not None
        offsets = measurement.subcarriers
        return measurement.changed(subcarriers=torch.fft.ifftshift(offsets - offsets[count // 2]))
    return measurement


def near_the_frame(measurement: Measurement) -> tuple[Measurement, Bool[Tensor, " K"] | None]:
    """With h wanted only on the bins of the frame and its guards, and which those are; None if all are."""
    offsets, sounded = measurement.subcarriers, measurement.sounded
    if offsets is None or sounded is None or not measurement.wideband or measurement.output_subcarriers is not None:
        return measurement, None
    low, high = offsets[sounded.reshape(-1, len(offsets)).any(0)].aminmax()
    near = (offsets - (low + high) / 2).abs() <= (0.5 + _GUARD) * (high - low)
    if near.all():
        return measurement, None
    print(f"Bins {listed((~near).nonzero()[:, 0].tolist())} lie far outside the frame, so h is written as 0 there")
    h = None if measurement.h is None else measurement.h[..., near]
    return measurement.changed(output_subcarriers=offsets[near], h=h), near


def on_every_bin(estimate: Estimate, near: Bool[Tensor, " K"]) -> Estimate:
    """The estimate of the bins `near` the frame, with 0 on the others. Its error there is the channel's power."""
    channel = estimate.channel.new_zeros(*estimate.channel.shape[:-1], len(near))
    channel[..., near] = estimate.channel
    if estimate.error_variance is None:
        return replace(estimate, channel=channel)
    power = estimate.channel.abs().square().mean(-1, keepdim=True)
    variance = power.to(estimate.error_variance).expand(channel.shape).clone()
    variance[..., near] = estimate.error_variance
    return replace(estimate, channel=channel, error_variance=variance)


def _without(measurement: Measurement, bins: list[int]) -> Measurement:
    kept = torch.ones(measurement.y.shape[-1], dtype=torch.bool).index_fill(0, torch.tensor(bins).long(), False)
    return measurement.changed(sounded=kept if measurement.sounded is None else kept & measurement.sounded)
