"""A fixed delay on each antenna, as from cables of unequal length."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..baselines.least_squares import at_the_pilots
from ..model.estimate import Estimate
from ..model.measurement import Measurement

_PLAIN = 0.2  # resolution cells: delays that differ by less are left to the refinement


def _turns(delays: Float[Tensor, " N"], offsets: Tensor, like: Tensor) -> Complex[Tensor, "N ..."]:
    """To multiply `like` [B, N, ...] by, whose last axes have these `offsets`."""
    return torch.exp(-2j * math.pi * delays.cpu().reshape(-1, *[1] * (like.ndim - 2)) * offsets).to(like)


def undelayed(measurement: Measurement, delays: Float[Tensor, " N"] | None) -> Measurement:
    """The same y, as a measurement of the channel before the delays. Its noise must be white."""
    if delays is None or not measurement.wideband:
        return measurement
    part, X, offsets = copy.copy(measurement), measurement.X, measurement.subcarriers
    assert offsets is not None
    if X.ndim < 4 and X.shape[-1] == X.shape[-2] and not (X * (1 - torch.eye(X.shape[-1], device=X.device))).any():
        part.y = part.y * _turns(-delays, offsets, part.y)
    else:
        X = X if X.ndim > 3 else X.reshape(-1, 1, *X.shape[-2:])
        part.X = X * _turns(delays, offsets, X.flatten(0, -4)[0]).T[:, None]
    if part.h_uplink is not None:
        part.h_uplink = part.h_uplink * _turns(-delays, offsets, part.h_uplink)
    return part


def through_delays(
    estimator: Callable[[Measurement], Estimate], measurement: Measurement, delays: Float[Tensor, " N"] | None
) -> Estimate:
    """The estimate of a channel that has passed them."""
    estimate = estimator(undelayed(measurement, delays))
    if delays is None or not measurement.wideband:
        return estimate
    assert measurement.channel_subcarriers is not None
    turns = _turns(delays, measurement.channel_subcarriers, estimate.channel)
    trace = None if estimate.trace is None else replace(estimate.trace, channel=estimate.trace.channel * turns)
    return replace(estimate, channel=estimate.channel * turns, trace=trace)


def rough_delays(parts: Sequence[Measurement]) -> Float[Tensor, " N"] | None:
    """Where the pilots determine every antenna: the lag at which its response is most like the strongest one's."""
    part = max(parts, key=len)[:64]
    if not part.wideband or part.y.shape[1] < part.antennas:
        return None
    assert part.subcarriers is not None
    part.y, part.X = part.y.to(torch.complex128), part.X.to(torch.complex128)
    h = at_the_pilots(part).reshape(len(part), part.antennas, -1, len(part.subcarriers))[:, :, :4].cpu()
    h, offsets = h / h.flatten(1).norm(dim=1)[:, None, None, None], part.subcarriers
    cell, cells = 1 / float(offsets.max() - offsets.min()), min(16, len(offsets) // 4)
    lags = torch.arange(-8 * cells, 8 * cells + 1, dtype=torch.float64) * (cell / 8)
    products = h * h[:, h.abs().square().sum((0, 2, 3)).argmax(), None].conj()
    delays = lags[(products @ torch.exp(2j * math.pi * offsets[:, None] * lags)).abs().square().sum((0, 2)).argmax(1)]
    return delays - delays.median() if delays.max() - delays.min() > _PLAIN * cell else None
