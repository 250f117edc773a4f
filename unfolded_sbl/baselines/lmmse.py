"""LMMSE with a sample covariance."""

from typing import Any

import torch
from jaxtyping import Complex, Int
from torch import Tensor

from ..arrays import Array
from ..axes.frequency import as_offsets
from ..base.errors import MAX_PILOTS, InputError
from ..base.inputs import as_tensor
from ..problem.estimate import Estimate
from ..problem.measurement import Measurement, through_pilots
from .base import FittedBaseline, linear_estimate


class LMMSE(FittedBaseline):
    """ĥ = R Xᴴ (X R Xᴴ + σ²I)⁻¹ y, with R the covariance of the training channels at the power that y shows.

    Across subcarriers, R is the Kronecker product of a covariance over antennas and one over frequency.
    """

    _subcarriers: Tensor | None = None

    @torch.no_grad()
    def fit(self, channels: Any, array: Array, subcarriers: Any = None) -> "LMMSE":
        """Learn from `channels` [B, N], or [B, N, K] on `subcarriers`: those of the pilots and of the estimate."""
        self._subcarriers = None
        if subcarriers is None:
            super().fit(channels, array)
            return self
        channels = as_tensor("training channels", channels)
        if channels.ndim != 3 or channels.shape[1] != array.antennas:
            raise InputError(f"training channels must have shape [B, {array.antennas}, K], not {list(channels.shape)}")
        offsets = as_offsets("subcarriers", subcarriers, array.frequency, channels.shape[2])
        self.check_training(channels)
        spatial = spectral = torch.zeros((), dtype=torch.complex128)
        for channel in channels[channels.any((1, 2))].split(32):
            channel = channel.to(torch.complex128)
            channel = channel / channel.norm(dim=(1, 2), keepdim=True)
            spatial = spatial + (channel @ channel.mH).sum(0)
            spectral = spectral + channel.flatten(0, 1).mT @ channel.flatten(0, 1).conj()
        self._covariance, self._spectral = spatial / spatial.trace(), spectral * (len(offsets) / spectral.trace())
        self._subcarriers, self._fitted_antennas = offsets, array.antennas
        return self

    def learn(self, channels: Tensor, array: Array) -> None:
        self._covariance = channels.mT @ channels.conj() / channels.numel()  # unit trace

    def solve(self, y: Tensor, X: Tensor, noise_variance: Tensor | None, measurement: Measurement) -> Estimate:
        assert noise_variance is not None
        power = (1 - noise_variance).clamp(min=0.01)[:, None, None]
        return Estimate(linear_estimate(y, X, power * self._covariance.to(X) @ X.mH, noise_variance))

    def solve_wideband(self, y: Tensor, X: Tensor, noise_variance: Tensor | None, measurement: Measurement) -> Tensor:
        assert noise_variance is not None
        sounded, wanted = (
            self._among_fitted(measurement.subcarriers),
            self._among_fitted(measurement.channel_subcarriers),
        )
        spatial, spectral = self._covariance.to(y), self._spectral[:, sounded].to(y)
        noise = noise_variance / (1 - noise_variance).clamp(min=0.01)
        weights = (_shared if X.shape[1] == 1 else _varied)(y, X, spatial, spectral[sounded], noise)
        return spatial @ through_pilots(X.mH, weights) @ spectral[wanted].T

    def _among_fitted(self, offsets: Tensor | None) -> Int[Tensor, " K"]:
        assert offsets is not None
        if self._subcarriers is None:
            raise InputError("this lmmse was fitted to no subcarriers: call fit(channels, array, subcarriers)")
        known, order = self._subcarriers.sort()
        nearest = torch.searchsorted(known, offsets - 10).clamp(max=len(known) - 1)
        if (missing := (known[nearest] - offsets).abs() > 10).any():
            raise InputError(f"the training channels of lmmse lack the subcarrier at {float(offsets[missing][0]):g} Hz")
        return order[nearest]


def _shared(y: Tensor, X: Tensor, spatial: Tensor, spectral: Tensor, noise: Tensor) -> Complex[Tensor, "B T K"]:
    """C⁻¹y where all subcarriers have the same pilots, so that C has the eigenvectors of its two factors."""
    (beam_powers, beams), (delay_powers, delays) = map(torch.linalg.eigh, (X[:, 0] @ spatial @ X[:, 0].mH, spectral))
    powers = beam_powers.clamp(min=0)[..., None] * delay_powers.clamp(min=0) + noise[:, None, None]
    return beams @ (beams.mH @ y @ delays.conj() / powers) @ delays.T


def _varied(y: Tensor, X: Tensor, spatial: Tensor, spectral: Tensor, noise: Tensor) -> Complex[Tensor, "B T K"]:
    """C⁻¹y, with C written out."""
    _, pilots, subcarriers = y.shape
    if pilots * subcarriers > MAX_PILOTS:
        raise InputError(
            f"lmmse takes at most {MAX_PILOTS} pilots that differ by subcarrier, not {pilots * subcarriers}"
        )
    spectral, weights = spectral.repeat(pilots, pilots), []
    for received, rows, level in zip(y, X.expand(len(y), -1, -1, -1).transpose(1, 2).flatten(1, 2), noise, strict=True):
        covariance = rows @ spatial @ rows.mH * spectral
        covariance.diagonal().add_(level)
        weights.append(torch.linalg.solve(covariance, received.flatten()))
    return torch.stack(weights).reshape(y.shape)
