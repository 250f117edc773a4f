"""From the pilots of a batch of streams to their channels on the whole grid, and the variance of the error."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from .._base.errors import InputError
from .._base.records import joined, mapped, per_channel
from ..arrays import Array
from ..axes.frequency import default_delays
from ..axes.sampling import interpolated
from ..model.estimate import Estimate
from ..model.measurement import Measurement
from ..model.path_fields import path_powers
from .beams import shows_no_directions
from .patterns import Batch, positions
from .sounding import Grid, Sounding

_FADING = 20  # set on UMi at 240 km/h and CDL-C at 350; more overstates the error of slower users
_STALE = 1.5  # times the error of the slot before; less would fit afresh by chance
_WARY = 0.8  # of a classical model's error counts as noise in its Doppler shifts; more would hold users that move


#: Fits, by their sounding and by whether they went without the array; and the rows that each was for.
Earlier = dict[tuple[Sounding, bool], tuple[list[int], Estimate]]


class Channels(NamedTuple):
    """Estimates, and the variance of their error."""

    mean: Complex[Tensor, "B N U symbols subcarriers"]
    variance: Float[Tensor, "B N U symbols subcarriers"]


@dataclass(frozen=True)
class ReceivedPilots:
    """What was received, with the same noise on each antenna.

    Attributes:
        X: the weights that have made it so, where the `array` must know of them.
        earlier: the fits of the slot before, to start from. Those of this slot take their place.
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

    Pilots at one position in the slot show no motion. A trained model draws the Doppler shifts of faint paths toward
    those of strong ones. A classical one does not, so its fit is blended with one in which nothing moves.
    """

    def __init__(self, batch: Batch, grid: Grid, delay_range: tuple[float, float] | None) -> None:
        self.batch, self._still = batch, Sounding(batch, grid, False, delay_range)
        shows_motion = len(positions(batch.symbols)) > 1 or len(batch.symbols) > 2
        self._moving = Sounding(batch, grid, True, delay_range) if shows_motion else None
        self._between = torch.ones_like(grid.times).index_fill(0, batch.symbols, 0)[:, None].to(batch.sequence.real)

    def __call__(self, model: nn.Module, slots: ReceivedPilots) -> list[Channels]:
        """The channels of each of the batch's groups."""
        if self._moving is None:
            return self._fitted(model, slots, self._still)
        moving = self._fitted(model, slots, self._moving)
        if next(model.parameters(), None) is not None:
            return moving
        return list(map(_blended, self._fitted(model, slots, self._still), moving))

    def _fitted(self, model: nn.Module, slots: ReceivedPilots, sounding: Sounding) -> list[Channels]:
        groups = len(sounding.batch.streams)
        pilots, noise = sounding.received(slots.y), slots.noise.repeat_interleave(groups)
        X = None if slots.X is None else slots.X.repeat_interleave(groups, 0)
        measurement = sounding.measurement(pilots, noise, slots.array, X)
        parts = []
        for rows, part in _by_geometry(measurement):
            if slots.earlier is None:
                estimate = model(part)
            else:
                key, own = (
                    (sounding, part.array is None),
                    torch.arange(len(pilots), device=pilots.device)[rows].tolist(),
                )
                before, start = slots.earlier.get(key, (None, None))
                estimate = _resumed(model, part, start) if start is not None and before == own else model(part)
                slots.earlier[key] = own, mapped(estimate, Tensor.detach)
            parts.append(
                (rows, {"mean": estimate.channel, "variance": self._variance(estimate, sounding, noise[rows])})
            )
        found = parts[0][1] if len(parts) == 1 else joined(parts, len(pilots))
        return list(map(Channels, sounding.channels(found["mean"]), sounding.on_the_grid(found["variance"])))

    def _variance(self, estimate: Estimate, sounding: Sounding, noise: Float[Tensor, " B"]) -> Tensor:
        variance = _forecast(estimate, noise).to(noise)
        # A forecast from few numbers can be wild, but least squares would do no worse than this at the pilots.
        level = noise if estimate.noise_variance is None else noise.maximum(estimate.noise_variance.detach().to(noise))
        most = sounding.least_squares_variance(level)
        at_the_pilots = variance[..., sounding.batch.symbols, :] if sounding.moving else variance
        found = at_the_pilots.detach().mean((1, 3, 4))
        variance = variance * torch.where((found > most) & (most > 0), most / found, 1)[:, None, :, None, None]
        if not sounding.moving:
            return variance
        return variance * (1 + per_channel(_fading(estimate, sounding.reach), variance).to(noise) * self._between)


def _resumed(model: nn.Module, measurement: Measurement, start: Estimate) -> Estimate:
    """From the paths of the slot before; but afresh where those have gone, so that the error has leapt."""
    estimate = model(measurement, start=start)
    noise = torch.as_tensor(measurement.noise_variance)
    now, before = (_forecast(own, noise).flatten(1).mean(1) for own in (estimate, start))
    stale = (now > _STALE * before).nonzero()[:, 0]
    if len(stale) == 0:
        return estimate
    return joined([(slice(None), estimate), (stale, model(measurement[stale]))], len(measurement))


def _blended(still: Channels, moving: Channels) -> Channels:
    motion = moving.mean - still.mean
    change = motion.detach().abs().square().mean((1, 3, 4), keepdim=True)
    doubt = moving.variance.detach().mean((1, 3, 4), keepdim=True)
    weight = (1 - _WARY * doubt / change.clamp(min=torch.finfo(change.dtype).tiny)).clamp(min=0).to(change)
    return Channels(still.mean + weight * motion, still.variance + _WARY * weight * moving.variance)


def _by_geometry(measurement: Measurement) -> list[tuple[Tensor | slice, Measurement]]:
    """The channels that plainly have no directions go without the array, which spares them a fit that would lose."""
    if measurement.array is None or measurement.X.ndim > 2:
        return [(slice(None), measurement)]
    free = shows_no_directions(measurement)
    if (count := int(free.sum())) in (0, len(free)):
        return [(slice(None), measurement.without_positions() if count else measurement)]
    located, others = (~free).nonzero()[:, 0], free.nonzero()[:, 0]
    return [(located, measurement[located]), (others, measurement[others].without_positions())]


def _fading(estimate: Estimate, reach: float) -> Float[Tensor, " B"]:
    """By how many times the forecast the error grows, since pilots miss how unresolved paths fade between them."""
    assert estimate.dopplers is not None
    power, shifts = path_powers(estimate), estimate.dopplers.detach() / reach
    shares = power / power.sum(1, keepdim=True).clamp(min=1e-300)
    return _FADING * (shares * (shifts - (shares * shifts).sum(1, keepdim=True)).square()).sum(1)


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
            values.unflatten(0, (len(slots.y), -1)) for values in (estimate.channel, _forecast(estimate, noise))
        )
        return [
            interpolated(values.movedim(1, -1), grid.times[symbols], grid.times).mT[:, :, None] for values in by_symbol
        ]


def _forecast(estimate: Estimate, noise: Float[Tensor, " B"]) -> Tensor:
    """Of each entry's error. Failing that, the posterior's own error, and failing that, the error of least squares."""
    if estimate.error_variance is not None:
        return estimate.error_variance
    if estimate.posterior_nmse is not None:
        noise = estimate.posterior_nmse * estimate.channel.abs().square().flatten(1).mean(1)
    return per_channel(noise, estimate.channel).expand(estimate.channel.shape)
