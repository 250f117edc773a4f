"""Least squares."""

import torch
from torch import Tensor

from ..estimate import Estimate
from ..measurement import Measurement
from .base import Baseline


class LeastSquares(Baseline):
    """ĥ = X† y. With T < N it is the solution of least norm, and misses the share 1 − T/N of the channel."""

    def solve(self, y: Tensor, X: Tensor, noise_variance: Tensor | None, measurement: Measurement) -> Estimate:
        return Estimate((torch.linalg.pinv(X, rtol=1e-6) @ y[..., None])[..., 0])
