"""A Sionna channel estimator that runs any of this package's."""

import copy
import os
from functools import partial
from typing import Any

import torch
from jaxtyping import Complex, Float
from sionna.phy.ofdm import BaseChannelEstimator
from torch import Tensor, nn

from .._base.errors import InputError, check_count
from .._base.inputs import as_frequency, as_tensor, check_finite
from .._base.precision import full_precision, in_precision
from .._base.records import joined
from ..arrays import Array
from ..registry.loading import load_estimator
from ..sbl import UnfoldedSBL
from ..sites.estimator import AnySite, OnSite
from .bundles import BundleFinder
from .data_aided.alphabets import as_alphabets
from .data_aided.reader import DataReader
from .fitting import Channels, Earlier, PilotReader
from .patterns import BLOCK, batches, sent_pilots
from .sounding import Grid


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
        constellation: of the data symbols: a Sionna `Constellation`, the bits in a QAM symbol, or a list with one of
            either for each transmitter. With None, each stream's QAM or PSK and its power are found from the data,
            and anything else counts as Gaussian.
        use_data: read the data symbols as uncertain pilots. With False, the pilots alone are read.
        bundle_size: how many resource blocks of 12 subcarriers share a precoder, counted from the first subcarrier in
            use. With None, each slot's pilots show whether that is 2, 4, 8 or all of them.
        consecutive: each call is the next slot of the same links, so start from the paths of the call before. While
            they show no directions, the array is tried only now and then.
        site: of the `antenna_array`, as for `load_estimator`.

    Example:
        estimator = ChannelEstimator(resource_grid, bs_array, 3.5e9)
        h_hat, err_var = estimator(y, no)
    """

    @torch.inference_mode(False)  # what is kept must serve later calls that want a gradient
    def __init__(
        self,
        resource_grid: Any,
        antenna_array: Any = None,
        carrier_frequency: float | None = None,
        model: str | os.PathLike[str] | nn.Module = "learned_prior",
        precision: str | None = None,
        device: str | None = None,
        delay_range: tuple[float, float] | None = None,
        constellation: Any = None,
        use_data: bool = True,
        bundle_size: int | None = None,
        consecutive: bool = False,
        site: AnySite | None = None,
    ) -> None:
        super().__init__(resource_grid, precision=precision, device=device)
        self._array = None if antenna_array is None else _array(antenna_array, carrier_frequency)
        self._grid, self._layout = resource_grid, resource_grid.pilot_pattern.mask.shape
        self._delay_range, self._use_data = delay_range, use_data
        if bundle_size is not None:
            check_count("bundle_size", bundle_size)
        self._bundle = None if bundle_size is None else BLOCK * bundle_size
        # Each call reads it anew, since it may be in training. A partial keeps it out of the block's parameters.
        self._alphabets = partial(as_alphabets, constellation, *self._layout[:2])
        self._alphabets()
        used = torch.as_tensor(resource_grid.effective_subcarrier_ind).cpu()
        self._used, spacing = used.to(self.device), resource_grid.subcarrier_spacing
        times = torch.arange(self._layout[2], device="cpu").double() * resource_grid.ofdm_symbol_duration
        self._elements = Grid(
            used - resource_grid.dc_ind, spacing, times, resource_grid.ofdm_symbol_duration - 1 / spacing
        )
        if not isinstance(model, nn.Module):
            model = load_estimator(model, dtype=self.cdtype)
        elif not any(weight.requires_grad for weight in model.parameters()):
            model = copy.deepcopy(model)  # one that is being trained must stay the one that its optimiser holds
        network = model.estimator if isinstance(model, OnSite) else model
        model = model if site is None else OnSite(network, site)
        if isinstance(model, OnSite):
            if self._array is None:
                raise InputError("a site needs the antenna_array that it belongs to")
            model.site.check(self._array)
        if consecutive and not isinstance(network, UnfoldedSBL):
            raise InputError(
                f"{type(network).__name__} cannot start from the slot before; offgrid and learned_prior can"
            )
        self._consecutive = consecutive
        self.model = in_precision(model.to(self.device), self.dtype)
        with full_precision(self._used.device):
            self._analyse()  # so that a pattern which cannot serve is refused at once

    @torch.inference_mode(False)
    def _analyse(self) -> None:
        """Work out all that depends on the pilots alone."""
        pattern = self._grid.pilot_pattern
        self._analysed = pattern.pilots.detach().clone()
        self._sent = sent_pilots(pattern).to(self.device, self.cdtype)
        whole_band = batches(self._sent, self._elements.bins)
        self._finder = BundleFinder(whole_band, self._elements.bins) if self._bundle is None else None
        self._stages: dict[int | None, tuple[PilotReader, DataReader]] = {}
        self._earlier = Earlier() if self._consecutive else None
        self._stages_for(self._bundle)

    @torch.inference_mode(False)
    def _stages_for(self, bundle: int | None) -> tuple[PilotReader, DataReader]:
        if bundle not in self._stages:
            bins, finds_paths = self._elements.bins, getattr(self.model, "takes_shared_pilots", False)
            carries_data = ~self._grid.pilot_pattern.mask.bool().flatten(0, 1).any(0).to(self.device)
            self._stages[bundle] = (
                PilotReader(batches(self._sent, bins, bundle), self._elements, self._delay_range, finds_paths),
                DataReader(self._sent.detach(), carries_data, bins, bundle),
            )
        return self._stages[bundle]

    @torch.compiler.disable  # the sizes and the number of passes depend on the data
    def call(self, y: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        """y is [batch, receivers, antennas, symbols, fft_size], and `no` has the first few of these axes."""
        no = as_tensor("no", no).to(y.real)
        self._check(y, no)
        with full_precision(y.device):
            return self._estimated(y, no)

    def _estimated(self, y: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        pilots = self._grid.pilot_pattern.pilots
        if pilots.requires_grad or self._sent.requires_grad or not torch.equal(pilots, self._analysed):
            self._analyse()
        received = y.flatten(0, 1)[..., self._used]
        noise = no.reshape(*no.shape, *[1] * (3 - no.ndim)).expand(*y.shape[:2], -1).flatten(0, 1)
        bundles = [self._bundle] * len(received) if self._finder is None else self._finder.sizes(received)
        array, parts = self._array, []
        if array is not None and self._earlier is not None and not isinstance(self.model, OnSite):
            array = self._earlier.worth_trying(array)
        for bundle in dict.fromkeys(bundles):
            rows = torch.tensor([row for row, own in enumerate(bundles) if own == bundle], device=y.device)
            parts.append((rows, self._in_two_stages(received[rows], noise[rows], array, bundle)._asdict()))
        channels = Channels(**(parts[0][1] if len(parts) == 1 else joined(parts, len(received))))
        shape = (*y.shape[:3], *self._layout)
        return channels.mean.to(y).reshape(shape), channels.variance.to(no).reshape(shape)

    def _in_two_stages(
        self, y: Complex[Tensor, "B N symbols K"], noise: Float[Tensor, "B #N"], array: Array | None, bundle: int | None
    ) -> Channels:
        pilots, data = self._stages_for(bundle)
        channels = pilots(self.model, y, noise, array, self._earlier)
        return data.refined(y, noise, channels, self._alphabets()) if self._use_data else data.unread(channels)

    def _check(self, y: Tensor, no: Tensor) -> None:
        antennas = y.shape[2:3] if self._array is None else [self._array.antennas]
        wanted = [*antennas, self._layout[2], self._grid.fft_size]
        if y.ndim != 5 or list(y.shape[2:]) != wanted:
            raise InputError(f"y has shape {list(y.shape)}, but the array and the resource grid end it in {wanted}")
        if no.ndim > 3 or any(size not in (1, own) for size, own in zip(no.shape, y.shape, strict=False)):
            raise InputError(f"no has shape {list(no.shape)}; it takes the first few of {list(y.shape[:3])}")
        if (no.isfinite() & (no >= 0)).all() & y.detach().sum().isfinite():
            return
        check_finite("no", no.reshape(-1))
        check_finite("y", y)
        if (no < 0).any():
            raise InputError("no is negative; give the noise variance, not decibels")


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
