"""Least squares."""

import torch
from torch import Tensor

from ..model.estimate import Estimate
from ..model.measurement import Measurement
from ..model.pilots import through_pilots
from .base import Baseline


class LeastSquares(Baseline):
    """ĥ = X† y. With T < N it is the solution of least norm, and misses the share 1 − T/N of the channel.

    Between subcarriers and soundings it interpolates linearly, and beyond them it holds the last.
    """

    def solve(self, y: Tensor, X: Tensor, noise_variance: Tensor | None, measurement: Measurement) -> Estimate:
        return Estimate((torch.linalg.pinv(X, rtol=1e-6) @ y[..., None])[..., 0])

    def solve_axes(self, scaled: Measurement) -> Tensor:
        channel = at_the_pilots(scaled)
        for dim, axis in enumerate(scaled.aperture().axes, 1):
            channel = axis.carried(channel.movedim(dim, -1)).movedim(-1, dim)
        return channel


def at_the_pilots(measurement: Measurement) -> Tensor:
    """The estimate at the soundings and the pilots' subcarriers."""
    X, beams = (
        own if own is None else torch.linalg.pinv(own, rtol=1e-6) for own in (measurement.X, measurement.user_beams)
    )
    assert X is not None
    return through_pilots(X, measurement.y, beams)
