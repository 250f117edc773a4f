"""A Sionna channel estimator that runs any of this package's."""

import copy
import os
from typing import Any

import torch
from jaxtyping import Complex, Float
from sionna.phy.ofdm import BaseChannelEstimator
from torch import Tensor, nn

from ..arrays import Array
from ..base.errors import InputError
from ..base.inputs import as_frequency, as_tensor, check_finite
from ..base.precision import in_precision
from ..estimators.estimator import needs_of
from ..registry.loading import load_estimator
from .data import corrected
from .fitting import Slot, by_symbol, whole_slot
from .motion import followed
from .patterns import Group, groups


class ChannelEstimator(BaseChannelEstimator):
    """Estimates the channels across antennas, symbols and subcarriers at once.

    It takes the place of `LSChannelEstimator` or `PUSCHLSChannelEstimator`: `(y, no)` gives `(h_hat, err_var)`, in
    Sionna's shapes.

    Args:
        resource_grid: with any pilot pattern. Streams that share resource elements are fitted together.
        antenna_array: the receiver's `PanelArray` or `AntennaArray`, or an `unfolded_sbl.arrays.Array`. With None the
            antennas share their delays and Doppler shifts, and nothing else.
        carrier_frequency: in Hz; an array needs it.
        model: a name or a file, as for `load_estimator`, or an estimator. It takes the block's precision and device:
            as a copy, unless it has weights to train.
        precision, device: as for any Sionna block.
        delay_range: the least and the greatest delay in seconds. By default the range follows the data.

    Example:
        estimator = ChannelEstimator(resource_grid, bs_array, 3.5e9)
        h_hat, err_var = estimator(y, no)
    """

    def __init__(
        self,
        resource_grid: Any,
        antenna_array: Any = None,
        carrier_frequency: float | None = None,
        model: str | os.PathLike[str] | nn.Module = "learned_prior",
        precision: str | None = None,
        device: str | None = None,
        delay_range: tuple[float, float] | None = None,
    ) -> None:
        super().__init__(resource_grid, precision=precision, device=device)
        self._array = None if antenna_array is None else _array(antenna_array, carrier_frequency)
        self._grid, self._layout = resource_grid, resource_grid.pilot_pattern.mask.shape
        # Of every measurement. Sionna's channels have no squint.
        self._options: dict[str, Any] = {"positions": self._array, "delay_range": delay_range, "squint": False}
        self._used = torch.as_tensor(resource_grid.effective_subcarrier_ind).cpu()
        self._offsets = (self._used - resource_grid.dc_ind).double() * resource_grid.subcarrier_spacing
        self._times = torch.arange(self._layout[2], device="cpu").double() * resource_grid.ofdm_symbol_duration
        groups(resource_grid.pilot_pattern, self._used)  # so that a pattern which cannot serve is refused at once
        if not isinstance(model, nn.Module):
            model = load_estimator(model, dtype=self.cdtype)
        elif not any(weight.requires_grad for weight in model.parameters()):
            model = copy.deepcopy(model)  # one that is being trained must stay the one that its optimiser holds
        self.model = in_precision(model.to(self.device), self.dtype)

    @property
    def _knows_paths(self) -> bool:
        return getattr(self.model, "takes_shared_pilots", False)

    def call(self, y: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        """y is [batch, receivers, antennas, symbols, fft_size], and `no` has the first few of these axes."""
        antennas = y.shape[2:3] if self._array is None else [self._array.antennas]
        wanted, no = [*antennas, self._layout[2], self._grid.fft_size], as_tensor("no", no).to(y.real)
        if y.ndim != 5 or list(y.shape[2:]) != wanted:
            raise InputError(f"y has shape {list(y.shape)}, but the array and the resource grid end it in {wanted}")
        if no.ndim > 3 or any(size not in (1, own) for size, own in zip(no.shape, y.shape, strict=False)):
            raise InputError(f"no has shape {list(no.shape)}; it takes the first few of {list(y.shape[:3])}")
        check_finite("no", no)
        if (no < 0).any():
            raise InputError("no is negative; give the noise variance, not decibels")
        noise = no.reshape(*no.shape, *[1] * (3 - no.ndim)).expand(y.shape[:3]).flatten(0, 1)
        received, found = y.flatten(0, 1)[..., self._used], groups(self._grid.pilot_pattern, self._used)
        parts = zip(*(self._estimate(received, noise, group) for group in found), strict=True)
        order = torch.tensor([stream for group in found for stream in group.streams]).argsort()
        channel, variance = (torch.cat(own, dim=2)[:, :, order] for own in parts)
        if all(torch.equal(group.symbols, found[0].symbols) for group in found):
            located = self._array is not None
            channel, variance = followed(received, noise.mean(1), channel, variance, found[0].symbols, located)
        if self._knows_paths and "noise level" not in needs_of(self.model):
            data = ~self._grid.pilot_pattern.mask.bool().flatten(0, 1).any(2).any(0)
            options = self._options | {"subcarriers": self._offsets}
            channel, variance = corrected(self.model, received, noise.mean(1), (channel, variance), data, options)
        shape = (*y.shape[:3], *self._layout)
        return channel.to(y).reshape(shape), variance.to(no).reshape(shape)

    def _estimate(
        self, y: Complex[Tensor, "B N symbols subcarriers"], noise: Float[Tensor, "B N"], group: Group
    ) -> tuple[Tensor, Tensor]:
        """The channels of a group on the whole grid, and their error variance."""
        level = noise.mean(1)  # an antenna counts for less if its noise is stronger
        weights = (level[:, None] / noise.clamp(min=1e-6 * level[:, None])).nan_to_num(1).sqrt()
        y = y[:, :, group.symbols][..., group.subcarriers] * weights[..., None, None]
        uneven = self._array is not None and bool((noise != noise[:, :1]).any())
        options = self._options | {
            "X": torch.diag_embed(weights).to(y) if uneven else None,
            "subcarriers": self._offsets[group.subcarriers],
            "output_subcarriers": self._offsets,
        }
        fit = whole_slot if self._knows_paths else by_symbol
        channel, variance = fit(self.model, Slot(y, level, group, self._times, self._grid.subcarrier_spacing, options))
        scale = torch.ones_like(weights) if uneven else weights.reciprocal()
        whole, scale = (-1, -1, -1, len(self._times), -1), scale[..., None, None, None]
        return (channel * scale).expand(whole), (variance * scale.square()).expand(whole)


def _array(given: Any, frequency: Any) -> Array:
    if isinstance(given, Array):
        return Array(given.positions, given.frequency if frequency is None else frequency, given.polarisation)
    if not hasattr(given, "ant_pos"):
        raise InputError(
            f"antenna_array must be a PanelArray, an AntennaArray, an Array or None, not a {type(given).__name__}"
        )
    if frequency is None:
        raise InputError("an antenna_array needs carrier_frequency, in Hz")
    labels = torch.zeros(len(given.ant_pos), dtype=torch.long)
    if given.polarization == "dual":
        labels[given.ant_ind_pol2.cpu()] = 1
    return Array(given.ant_pos.detach().cpu().double(), as_frequency("carrier_frequency", frequency), labels)
