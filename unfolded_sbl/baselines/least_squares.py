"""Least squares."""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..estimate import Estimate
from ..measurement import Measurement, through_pilots
from .base import Baseline


class LeastSquares(Baseline):
    """ĥ = X† y. With T < N it is the solution of least norm, and misses the share 1 − T/N of the channel.

    Between subcarriers that carry pilots it interpolates linearly, and beyond them it holds the last.
    """

    def solve(self, y: Tensor, X: Tensor, noise_variance: Tensor | None, measurement: Measurement) -> Estimate:
        return Estimate((torch.linalg.pinv(X, rtol=1e-6) @ y[..., None])[..., 0])

    def solve_wideband(self, y: Tensor, X: Tensor, noise_variance: Tensor | None, measurement: Measurement) -> Tensor:
        assert measurement.subcarriers is not None
        channel = through_pilots(torch.linalg.pinv(X, rtol=1e-6), y)
        if measurement.output_subcarriers is None:
            return channel
        return _interpolated(channel, measurement.subcarriers.to(y.device), measurement.output_subcarriers.to(y.device))


def _interpolated(values: Complex[Tensor, "B N K"], known: Float[Tensor, " K"], wanted: Tensor) -> Tensor:
    known, order = known.sort()
    right = torch.searchsorted(known, wanted.contiguous()).clamp(1, len(known) - 1)
    share = ((wanted - known[right - 1]) / (known[right] - known[right - 1])).clamp(0, 1)
    return values[..., order[right - 1]] * (1 - share) + values[..., order[right]] * share
