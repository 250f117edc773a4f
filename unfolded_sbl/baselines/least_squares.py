"""Least squares."""

import torch
from torch import Tensor

from ..axes.sampling import interpolated
from ..problem.estimate import Estimate
from ..problem.measurement import Measurement, through_pilots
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
        return interpolated(channel, measurement.subcarriers, measurement.output_subcarriers)
