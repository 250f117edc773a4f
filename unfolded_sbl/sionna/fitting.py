"""From the pilots of a batch of streams to their channels on the whole grid, and the variance of the error."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from .._base.errors import InputError
from .._base.linalg import mean_power
from .._base.records import mapped, per_channel
from ..arrays import Array
from ..axes.frequency import default_delays
from ..axes.sampling import interpolated
from ..model.estimate import Estimate
from ..model.measurement import Measurement
from .patterns import Batch, positions
from .sounding import Grid, Sounding

_DOUBTS = 2  # slots in a row must show no directions before the array is set aside; one may do so by chance
_RETRY = 32  # slots between tries of it from then on: each costs two fits, and directions that appear are found sooner


class Earlier:
    """What the slots before have shown of the same links.

    Attributes:
        fits: the latest one of each sounding.
    """

    def __init__(self) -> None:
        self.fits: dict[Sounding, Estimate] = {}
        self._without_directions, self._is_set_aside = 0, False

    def worth_trying(self, array: Array) -> Array | None:
        """The `array` for the next slot, or None while the pilots show no directions."""
        flags = [fit.without_positions for fit in self.fits.values()]
        was_of_no_use = self._is_set_aside or (bool(flags) and all(own is not None and own.all() for own in flags))
        self._without_directions = self._without_directions + 1 if was_of_no_use else 0
        is_set_aside = self._without_directions >= _DOUBTS and self._without_directions % _RETRY > 0
        if is_set_aside != self._is_set_aside:  # paths with directions are no start for those without, nor the reverse
            self.fits.clear()
        self._is_set_aside = is_set_aside
        return None if is_set_aside else array


class Channels(NamedTuple):
    """Estimates, and the variance of their error."""

    mean: Complex[Tensor, "B N U symbols subcarriers"]
    variance: Float[Tensor, "B N U symbols subcarriers"]


@dataclass(frozen=True)
class ReceivedPilots:
    """What was received, with the same noise on each antenna.

    Attributes:
        X: the weights that have made it so, where the `array` must know of them.
        earlier: has the fits to start from. Those of this slot take their place.
    """

    y: Complex[Tensor, "B N symbols subcarriers"]
    noise: Float[Tensor, " B"]
    array: Array | None
    X: Complex[Tensor, "B N N"] | None
    earlier: Earlier | None


class PilotReader:
    """The first stage, for these `batches`. It reads the pilots alone."""

    def __init__(
        self, batches: list[Batch], grid: Grid, delay_range: tuple[float, float] | None, finds_paths: bool
    ) -> None:
        self._fitters = [(WholeSlot if finds_paths else BySymbol)(batch, grid, delay_range) for batch in batches]
        self._streams = 1 + max(int(batch.streams.max()) for batch in batches)

    def __call__(
        self,
        model: nn.Module,
        y: Complex[Tensor, "B N symbols K"],
        noise: Float[Tensor, "B #N"],
        array: Array | None,
        earlier: Earlier | None,
    ) -> Channels:
        """The channels of all streams."""
        level, weights, X = noise.mean(1), None, None
        if noise.shape[1] > 1 and (noise != noise[:, :1]).any():  # an antenna counts for less if its noise is stronger
            weights = (level[:, None] / noise.clamp(min=1e-6 * level[:, None])).nan_to_num(1).sqrt()
            y = y * weights[..., None, None]
            X = None if array is None else torch.diag_embed(weights).to(y)
        mean = y.new_zeros(*y.shape[:2], self._streams, *y.shape[2:])
        variance = torch.zeros_like(mean.real)
        for fitter in self._fitters:
            groups = fitter(model, ReceivedPilots(y, level, array, X, earlier))
            for streams, served, own in zip(fitter.batch.streams, fitter.batch.served, groups, strict=True):
                mean[:, :, streams, :, served] = own.mean.to(mean)
                variance[:, :, streams, :, served] = own.variance.to(variance)
        if weights is not None and X is None:
            mean, variance = mean / weights[..., None, None, None], variance / weights.square()[..., None, None, None]
        return Channels(mean, variance)


class WholeSlot:
    """For a model that finds paths: one fit over antennas, symbols and subcarriers.

    Pilots at one position in the slot show no motion, so the channel is then held.
    """

    def __init__(self, batch: Batch, grid: Grid, delay_range: tuple[float, float] | None) -> None:
        self.batch, self._sounding = batch, Sounding(batch, grid, len(positions(batch.symbols)) > 1, delay_range)

    def __call__(self, model: nn.Module, slots: ReceivedPilots) -> list[Channels]:
        """The channels of each of the batch's groups."""
        sounding, groups = self._sounding, len(self.batch.streams)
        noise = slots.noise.repeat_interleave(groups)
        X = None if slots.X is None else slots.X.repeat_interleave(groups, 0)
        measurement = sounding.measurement(sounding.received(slots.y), noise, slots.array, X)
        start = None if slots.earlier is None else slots.earlier.fits.get(sounding)
        is_resumed = start is not None and len(start.channel) == len(measurement)
        estimate = model(measurement, start=start) if is_resumed else model(measurement)
        if slots.earlier is not None:
            slots.earlier.fits[sounding] = mapped(estimate, Tensor.detach)
        variance = _forecast(estimate, measurement).to(noise)
        return list(map(Channels, sounding.channels(estimate.channel), sounding.on_the_grid(variance)))


class BySymbol:
    """For a model that knows only antennas and subcarriers. It is interpolated linearly between the symbols."""

    def __init__(self, batch: Batch, grid: Grid, delay_range: tuple[float, float] | None) -> None:
        self.batch, self._grid, self._delay_range = batch, grid, delay_range

    def __call__(self, model: nn.Module, slots: ReceivedPilots) -> list[Channels]:
        """The channels of each of the batch's groups."""
        if self.batch.code.shape[2] > 1 or not self.batch.code.all():
            raise InputError(
                f"{type(model).__name__} needs each stream's pilots on resource elements of their own, and on the same "
                "subcarriers in each pilot symbol; offgrid and learned_prior take any pattern"
            )
        return [Channels(*self._of_stream(model, slots, group)) for group in range(len(self.batch.streams))]

    def _of_stream(self, model: nn.Module, slots: ReceivedPilots, group: int) -> list[Tensor]:
        symbols, subcarriers, grid = self.batch.symbols, self.batch.subcarriers[group], self._grid
        pilots = self.batch.code[..., 0] * self.batch.sequence[group]
        noise = (slots.noise * pilots.abs().pow(-2).mean()).repeat_interleave(len(symbols))
        offsets = grid.bins.double() * grid.spacing
        measurement = Measurement(
            (slots.y[:, :, symbols[:, None], subcarriers] / pilots).transpose(1, 2).flatten(0, 1),
            None if slots.X is None else slots.X.repeat_interleave(len(symbols), 0),
            slots.array,
            noise_variance=noise,
            subcarriers=offsets[subcarriers],
            output_subcarriers=offsets[self.batch.served[group]],
            delay_range=self._delay_range or default_delays(1 / float(offsets[subcarriers].diff().median()))[:2],
            squint=False,
        )
        estimate = model(measurement)
        by_symbol = (
            values.unflatten(0, (len(slots.y), -1)) for values in (estimate.channel, _forecast(estimate, measurement))
        )
        return [
            interpolated(values.movedim(1, -1), grid.times[symbols], grid.times).mT[:, :, None] for values in by_symbol
        ]


def _forecast(estimate: Estimate, measurement: Measurement) -> Tensor:
    """Of each entry's error. Failing that, of the whole channel's, and failing that, the error of least squares."""
    if estimate.error_variance is not None:
        return estimate.error_variance
    variance, nmse = measurement.noise_variance, estimate.expected_nmse
    assert variance is not None
    if nmse is not None:
        # An estimate near zero says only that the channel is too weak to stand out from the noise's own spread.
        hidden = nmse * variance / measurement.y[0].numel() ** 0.5
        variance = nmse * (mean_power(estimate.channel) + hidden)
    return per_channel(variance, estimate.channel).expand(estimate.channel.shape)
