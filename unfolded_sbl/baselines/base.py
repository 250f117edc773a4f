"""What the baselines share."""

import copy
from typing import Any

import torch
from jaxtyping import Complex
from torch import Tensor

from ..arrays import Array
from ..base.errors import InputError
from ..base.inputs import as_tensor, check_finite
from ..estimators.estimator import Estimator
from ..problem.estimate import Estimate
from ..problem.measurement import Measurement


class Baseline(Estimator):
    """An estimator that treats each of M observations alone, and is not differentiated.

    A subclass writes `solve`, for y and X of unit mean power, so that no method depends on units.
    """

    def solve(self, y: Tensor, X: Tensor, noise_variance: Tensor | None, measurement: Measurement) -> Estimate:
        """Estimate h from y [B, T], X [B, T, N] and the noise variance [B], all in complex128 or float64."""
        raise NotImplementedError

    def solve_wideband(self, y: Tensor, X: Tensor, noise_variance: Tensor | None, measurement: Measurement) -> Tensor:
        """The same from y [B, T, K] and X [B or 1, K or 1, T, N]. It returns the channel alone."""
        raise InputError(f"{type(self).__name__} does not take subcarriers; ls, lmmse, nomp and offgrid do")

    @torch.no_grad()
    def estimate(self, measurement: Measurement) -> Estimate:
        if measurement.y.ndim == 2 or measurement.wideband:
            return self.one(measurement)
        single, channels = copy.copy(measurement), []
        for single.y in measurement.y.unbind(2):
            channels.append(self.one(single).channel)
        return Estimate(torch.stack(channels, dim=2))

    def one(self, measurement: Measurement) -> Estimate:
        """Estimate from one observation, on one subcarrier or many."""
        y, X = measurement.y.to(torch.complex128), measurement.X.to(torch.complex128)
        X = X if X.ndim == 4 else X.reshape(-1, 1, *X.shape[-2:])
        y_unit, x_unit = _rms(y), _rms(X)
        divisor, noise = torch.where(y_unit > 0, y_unit, 1.0), measurement.noise_variance
        # The floor keeps a stated noise level of zero from making a covariance singular.
        noise = None if noise is None else (noise / divisor.square()).clamp(min=1e-10)
        X, unit = X / x_unit[:, None, None, None], (y_unit / x_unit)[:, None]
        if measurement.wideband:
            channel = self.solve_wideband(y / divisor[:, None, None], X, noise, measurement)
            return Estimate((channel * unit[..., None]).to(self.dtype))
        result = self.solve(y / divisor[:, None], X[:, 0].expand(len(y), -1, -1), noise, measurement)
        return Estimate(
            channel=(result.channel * unit).to(self.dtype),
            directions=None if result.directions is None else result.directions.to(self.dtype.to_real()),
            gains=None if result.gains is None else (result.gains * unit).to(self.dtype),
        )


class FittedBaseline(Baseline):
    """A baseline that first learns from channels of the same array. A subclass also writes `learn`."""

    needs: tuple[str, ...] = ("noise level", "training data")
    _fitted_antennas: int | None = None

    def learn(self, channels: Complex[Tensor, "K N"], array: Array) -> None:
        """Learn from channels of unit mean power."""
        raise NotImplementedError

    @torch.no_grad()
    def fit(self, channels: Complex[Tensor, "K N"], array: Array, subcarriers: Any = None) -> "FittedBaseline":
        """Learn from `channels` [K, N] of `array`, in any units."""
        if subcarriers is not None:
            raise InputError(f"{type(self).__name__} does not take subcarriers; lmmse does")
        channels = as_tensor("training channels", channels).to(torch.complex128)
        if channels.ndim != 2 or channels.shape[1] != array.antennas:
            raise InputError(f"training channels must have shape [K, {array.antennas}], not {list(channels.shape)}")
        self.check_training(channels)
        channels = channels[_rms(channels) > 0]
        self.learn(channels / _rms(channels)[:, None], array)
        self._fitted_antennas = array.antennas
        return self

    @staticmethod
    def check_training(channels: Tensor) -> None:
        """Raise if there is nothing to learn from."""
        check_finite("training channels", channels)
        if not channels.any():
            raise InputError("the training channels are all zero")

    def _check_input(self, measurement: Measurement) -> None:
        if self._fitted_antennas is None:
            raise InputError("this estimator needs training data: call fit(channels, array), or pass --training")
        super()._check_input(measurement)
        if self._fitted_antennas != measurement.array.antennas:
            raise InputError(
                f"this estimator was fitted to {self._fitted_antennas} antennas, not {measurement.array.antennas}"
            )


def _rms(values: Tensor) -> Tensor:
    flat = values.flatten(1)
    return (torch.linalg.vecdot(flat, flat).real / flat.shape[1]).sqrt()


def linear_estimate(y: Tensor, X: Tensor, cross: Tensor, noise_variance: Tensor) -> Tensor:
    """The LMMSE estimate R Xᴴ (X R Xᴴ + σ²I)⁻¹ y, from `cross` = R Xᴴ."""
    covariance = X @ cross + torch.diag_embed(noise_variance[:, None].expand_as(y))
    return (cross @ torch.linalg.solve(covariance, y[..., None]))[..., 0]
