"""A Sionna channel estimator that runs any of this package's."""

import copy
import os
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Complex, Float, Int
from sionna.phy.ofdm import BaseChannelEstimator
from torch import Tensor, nn

from ..arrays import SPEED_OF_LIGHT, Array
from ..axes.frequency import delay_window
from ..base.errors import InputError
from ..base.inputs import as_frequency, as_tensor, check_finite
from ..estimators.loading import load_estimator
from ..problem.estimate import Estimate
from ..problem.measurement import Measurement
from . import fading


@dataclass(frozen=True)
class _Stream:
    """Where one stream has its pilots, and what they are."""

    symbols: Int[Tensor, " S"]
    subcarriers: Int[Tensor, " K"]
    pilots: Complex[Tensor, "S K"]


class ChannelEstimator(BaseChannelEstimator):
    """Estimates each stream's channel across antennas and subcarriers at once, and follows it through the slot.

    It takes the place of `LSChannelEstimator`: `(y, no)` gives `(h_hat, err_var)`, in Sionna's shapes.

    Args:
        resource_grid: each stream needs resource elements of its own, on the same subcarriers in each of its pilot
            symbols, as in the Kronecker pattern.
        antenna_array: the receiver's `PanelArray` or `AntennaArray`, or an `unfolded_sbl.arrays.Array`.
        carrier_frequency: in Hz.
        model: a name or a file, as for `load_estimator`, or an estimator. It takes the block's precision and device:
            as a copy, unless it has weights to train.
        precision, device: as for any Sionna block.

    Example:
        estimator = ChannelEstimator(resource_grid, bs_array, 3.5e9)
        h_hat, err_var = estimator(y, no)
    """

    def __init__(
        self,
        resource_grid: Any,
        antenna_array: Any,
        carrier_frequency: float,
        model: str | os.PathLike[str] | nn.Module = "learned_prior",
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(resource_grid, precision=precision, device=device)
        self._array, self._antennas = _array(antenna_array, as_frequency("carrier_frequency", carrier_frequency))
        self._grid, self._layout = resource_grid, resource_grid.pilot_pattern.mask.shape
        _streams(resource_grid.pilot_pattern)  # so that a pattern which cannot serve is refused at once
        self._fft_size, self._used = resource_grid.fft_size, torch.tensor(resource_grid.effective_subcarrier_ind)
        self._offsets = (self._used - resource_grid.dc_ind).double() * resource_grid.subcarrier_spacing
        if not isinstance(model, nn.Module):
            model = load_estimator(model, dtype=self.cdtype)
        elif not any(weight.requires_grad for weight in model.parameters()):
            model = copy.deepcopy(model)  # one that is being trained must stay the one that its optimiser holds
        self.model = model.to(self.device, self.dtype)

    def call(self, y: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        """y is [batch, receivers, antennas, symbols, fft_size], and `no` has the first few of these axes."""
        wanted, no = [self._antennas, self._layout[2], self._fft_size], as_tensor("no", no).to(y.real)
        if y.ndim != 5 or list(y.shape[2:]) != wanted:
            raise InputError(f"y has shape {list(y.shape)}, but the array and the resource grid end it in {wanted}")
        if no.ndim > 3 or any(size not in (1, own) for size, own in zip(no.shape, y.shape, strict=False)):
            raise InputError(f"no has shape {list(no.shape)}; it takes the first few of {list(y.shape[:3])}")
        check_finite("no", no)
        if (no < 0).any():
            raise InputError("no is negative; give the noise variance, not decibels")
        noise = no.reshape(*no.shape, *[1] * (3 - no.ndim)).expand(y.shape[:3]).flatten(0, 1)
        received = y.flatten(0, 1)[..., self._used]
        shape = (*y.shape[:3], *self._layout)
        channel, variance = y.new_empty(shape), no.new_empty(shape)
        for index, stream in enumerate(_streams(self._grid.pilot_pattern)):
            for whole, part in zip((channel, variance), self._follow(received, noise, stream), strict=True):
                whole.flatten(3, 4).flatten(0, 1)[:, :, index] = part
        return channel, variance

    def _follow(
        self, y: Complex[Tensor, "B N symbols subcarriers"], noise: Float[Tensor, "B N"], stream: _Stream
    ) -> tuple[Tensor, Tensor]:
        """The channel of one stream on the whole grid, and its error variance."""
        times, pilots = stream.symbols.to(y.device, torch.float64), stream.pilots.to(y)
        sampled = (y[:, :, stream.symbols][..., stream.subcarriers] / pilots).transpose(1, 2)
        turn = fading.common_turn(sampled.detach().flatten(2), times)[:, None] * torch.arange(y.shape[2]).to(times)
        phases = torch.polar(torch.ones_like(turn), turn).to(y)
        sampled = sampled * phases[:, stream.symbols, None, None].conj()
        trends = torch.einsum("bsnk,sc->bcnk", sampled, fading.trends(times).to(y))
        noise = (noise * pilots.abs().pow(-2).mean()).repeat_interleave(len(times), dim=0)
        channel, error = (
            part.unflatten(0, trends.shape[:2]) for part in self._fit(trends.flatten(0, 1), noise, stream)
        )

        error = torch.minimum(error, error[:, :1])  # a trend has the mean's paths and noise, and may have no signal
        flat = channel.detach().flatten(2).to(torch.complex128)
        # A change that the noise hides would otherwise count as none.
        moments = (flat @ flat.mH).real + torch.diag_embed(error.detach().sum((2, 3)).double())
        weights, missed = (part.to(noise) for part in fading.interpolation(moments, times, y.shape[2]))
        power = (channel.abs().square() + error).sum(1).mean(2) / len(times)
        variance = (
            torch.einsum("btc,bcnk->bntk", weights.square(), error) + (power[..., None] * missed[:, None])[..., None]
        )
        return torch.einsum("btc,bcnk->bntk", weights * phases[..., None], channel), variance

    def _fit(self, y: Complex[Tensor, "B N K"], noise: Float[Tensor, "B N"], stream: _Stream) -> tuple[Tensor, Tensor]:
        offsets, level = self._offsets[stream.subcarriers], noise.mean(1)
        X = torch.eye(self._antennas, self._array.antennas).to(y)
        if (noise != noise[:, :1]).any():  # an antenna counts for less if its noise is stronger
            weights = (level[:, None] / noise.clamp(min=1e-6 * level[:, None])).nan_to_num(1).sqrt()[..., None]
            y, X = y * weights, X * weights
        measurement = Measurement(
            y,
            X,
            self._array,
            noise_variance=level,
            subcarriers=offsets,
            output_subcarriers=self._offsets,
            delay_range=delay_window(1 / float(offsets.diff().median())),
            squint=False,  # Sionna's channels have none
        )
        estimate = self.model(measurement)
        variance = _variance(estimate, level).expand(estimate.channel.shape)
        return estimate.channel[:, : self._antennas].to(y), variance[:, : self._antennas].to(level)


def _variance(estimate: Estimate, noise: Float[Tensor, " B"]) -> Tensor:
    """The forecast. Failing that, the posterior's own error, and failing that, the error of least squares."""
    if estimate.error_variance is not None:
        return estimate.error_variance
    if estimate.posterior_nmse is None:
        return noise[:, None, None]
    return estimate.posterior_nmse[:, None, None] * estimate.channel.abs().square().mean((1, 2), keepdim=True)


def _array(given: Any, frequency: float) -> tuple[Array, int]:
    """The array, and how many of its elements are real."""
    if isinstance(given, Array):
        return Array(given.positions, frequency, given.polarisation), given.antennas
    if not hasattr(given, "ant_pos"):
        raise InputError(
            f"antenna_array must be a PanelArray, an AntennaArray or an Array, not a {type(given).__name__}"
        )
    positions = given.ant_pos.detach().cpu().double()
    labels, count = torch.zeros(len(positions), dtype=torch.long), len(positions)
    if given.polarization == "dual":
        labels[given.ant_ind_pol2.cpu()] = 1
    if not positions.any():  # an array has two places, so a lone one gets a twin that is never observed
        positions = torch.cat([positions, positions + torch.tensor([0, SPEED_OF_LIGHT / frequency / 50, 0])])
        labels = labels.repeat(2)
    return Array(positions, frequency, labels), count


def _streams(pattern: Any) -> list[_Stream]:
    mask = pattern.mask.cpu().bool().flatten(0, 1)
    sent = torch.zeros(mask.shape, dtype=torch.complex128)
    sent[mask] = pattern.pilots.detach().cpu().flatten().to(sent)
    used = sent != 0
    if (used & ((used | ~mask).sum(0) > 1)).any():
        raise InputError(
            "streams share the resource elements of their pilots, with each other's pilots or data; "
            "each needs its own, as with pilot_pattern='kronecker'"
        )
    streams = []
    for index, own in enumerate(used):
        symbols, subcarriers = own.any(1).nonzero()[:, 0], own.any(0).nonzero()[:, 0]
        if len(subcarriers) < 2 or own.sum() != len(symbols) * len(subcarriers):
            raise InputError(
                f"stream {index} needs pilots on at least two subcarriers, and on the same ones in each pilot symbol"
            )
        streams.append(_Stream(symbols, subcarriers, sent[index, symbols][:, subcarriers]))
    return streams
