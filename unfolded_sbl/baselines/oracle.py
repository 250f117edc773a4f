"""LMMSE with the true paths."""

import torch

from ..arrays import steering
from ..estimate import Estimate
from ..estimator import Estimator
from ..measurement import Measurement
from .base import linear_estimate


class Oracle(Estimator):
    """LMMSE with R = Σ power · a aᴴ over the true paths: the floor for any method that must find them."""

    needs = ("noise level", "true paths")

    @torch.no_grad()
    def estimate(self, measurement: Measurement) -> Estimate:
        rays, noise = measurement.rays, measurement.noise_variance
        assert rays is not None and noise is not None
        X = measurement.X.to(torch.complex128)
        responses = steering(measurement.array.in_wavelengths(), rays.directions.double())
        cross = responses.mT @ (rays.powers[..., None] * (responses.conj() @ X.mH))
        noise = torch.maximum(noise, 1e-12 * (X @ cross).diagonal(dim1=1, dim2=2).real.sum(1))
        columns = [linear_estimate(y.to(X), X, cross, noise) for y in torch.atleast_3d(measurement.y).unbind(2)]
        return Estimate((torch.stack(columns, dim=2) if measurement.y.ndim == 3 else columns[0]).to(self.dtype))
