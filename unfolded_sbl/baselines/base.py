"""What the baselines share."""

import copy
from dataclasses import replace
from typing import Any

import torch
from jaxtyping import Complex
from torch import Tensor

from .._base.errors import InputError
from .._base.inputs import as_tensor, check_finite
from ..arrays import Array
from ..model.estimate import Estimate
from ..model.estimator import Estimator
from ..model.measurement import Measurement


class Baseline(Estimator):
    """An estimator that treats each of M observations alone, and is not differentiated.

    A subclass writes `solve`, for y and X of unit mean power, so that no method depends on units.
    """

    def solve(self, y: Tensor, X: Tensor, noise_variance: Tensor | None, measurement: Measurement) -> Estimate:
        """Estimate h from y [B, T], X [B, T, N] and the noise variance [B], all in complex128 or float64."""
        raise NotImplementedError

    def solve_axes(self, scaled: Measurement) -> Tensor:
        """The channel alone, where it has more axes than N. y, X and the noise variance are as for `solve`."""
        raise InputError(
            f"{type(self).__name__} does not take subcarriers, times or user_array; ls, lmmse, nomp and offgrid do"
        )

    @torch.no_grad()
    def estimate(self, measurement: Measurement) -> Estimate:
        lone_subcarrier = measurement.y.ndim == 3 and measurement.subcarriers is not None and not measurement.wideband
        if not (measurement.repeated or lone_subcarrier):
            return self.one(measurement)
        single, estimates = copy.copy(measurement), []
        for single.y in measurement.y.unbind(2):
            estimates.append(self.one(single))
        channel, first = torch.stack([own.channel for own in estimates], dim=2), estimates[0]
        if len(estimates) > 1 or first.gains is None:  # each observation has found other paths
            return Estimate(channel)
        return replace(first, channel=channel, gains=first.gains[..., None])

    def one(self, measurement: Measurement) -> Estimate:
        """Estimate from one observation."""
        y, X = measurement.y.to(torch.complex128), measurement.X.to(torch.complex128)
        X = X if X.ndim == 4 else X.reshape(-1, *X.shape[-2:])
        y_unit, x_unit = _rms(y), _rms(X)
        divisor, noise = torch.where(y_unit > 0, y_unit, 1.0), measurement.noise_variance
        # The floor keeps a stated noise level of zero from making a covariance singular.
        noise = None if noise is None else (noise / divisor.square()).clamp(min=1e-10)
        y, X, unit = y / _along(divisor, y), X / _along(x_unit, X), _along(y_unit / x_unit, y)
        if y.ndim > 2:
            scaled = copy.copy(measurement)
            scaled.y, scaled.X, scaled.noise_variance = y, X, noise
            return Estimate((self.solve_axes(scaled) * unit).to(self.dtype))
        result = self.solve(y, X.expand(len(y), -1, -1), noise, measurement)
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
    def fit(self, channels: Any, array: Array, subcarriers: Any = None, times: Any = None) -> "FittedBaseline":
        """Learn from `channels` [K, N] of `array`, in any units."""
        if subcarriers is not None or times is not None:
            raise InputError(f"{type(self).__name__} does not take subcarriers or times; lmmse does")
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
        if self._fitted_antennas != measurement.antennas:
            raise InputError(
                f"this estimator was fitted to {self._fitted_antennas} antennas, not {measurement.antennas}"
            )


def _along(values: Tensor, like: Tensor) -> Tensor:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def _rms(values: Tensor) -> Tensor:
    flat = values.flatten(1)
    return (torch.linalg.vecdot(flat, flat).real / flat.shape[1]).sqrt()


def linear_estimate(y: Tensor, X: Tensor, cross: Tensor, noise_variance: Tensor) -> Tensor:
    """The LMMSE estimate R Xᴴ (X R Xᴴ + σ²I)⁻¹ y, from `cross` = R Xᴴ."""
    covariance = X @ cross + torch.diag_embed(noise_variance[:, None].expand_as(y))
    return (cross @ torch.linalg.solve(covariance, y[..., None]))[..., 0]
