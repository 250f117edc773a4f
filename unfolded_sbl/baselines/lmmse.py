"""LMMSE with a sample covariance."""

from torch import Tensor

from ..arrays import Array
from ..estimate import Estimate
from ..measurement import Measurement
from .base import FittedBaseline, linear_estimate


class LMMSE(FittedBaseline):
    """ĥ = R Xᴴ (X R Xᴴ + σ²I)⁻¹ y, with R the covariance of the training channels at the power that y shows."""

    def learn(self, channels: Tensor, array: Array) -> None:
        self._covariance = channels.mT @ channels.conj() / channels.numel()  # unit trace

    def solve(self, y: Tensor, X: Tensor, noise_variance: Tensor | None, measurement: Measurement) -> Estimate:
        assert noise_variance is not None
        power = (1 - noise_variance).clamp(min=0.01)[:, None, None]
        return Estimate(linear_estimate(y, X, power * self._covariance.to(X) @ X.mH, noise_variance))
