"""From the pilots of a group of streams to their channels on the whole grid, and the variance of the error."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor, nn

from ..axes.axis import Axis
from ..axes.frequency import delay_window
from ..axes.sampling import interpolated, period
from ..axes.streams import Streams
from ..base.errors import InputError
from ..base.linalg import energy
from ..problem.estimate import Estimate, path_powers
from ..problem.holdout import mean_power
from ..problem.measurement import Measurement
from .aliases import narrower, without_aliases
from .motion import positions
from .patterns import Group, Pattern

_FADING = 20  # set on UMi at 240 km/h and CDL-C at 350; more overstates the error of slower users
_LEAD = 10  # samples before zero in the range of delays: the taps of Sionna's time-domain channel start at −6
_TAILS = 1e-3  # of the power of y: about what its taps hold that are far from any path
_SHORT = 0.5  # pilots whose span resolves less than this of the Doppler range barely show any motion
_WARY = 0.8  # of the forecast for such pilots counts as noise; more would hold users that clearly move


@dataclass(frozen=True)
class Slot:
    """What one group received on its symbols and subcarriers.

    Attributes:
        times: of every symbol, in seconds.
        spacing: of the subcarriers, in Hz.
        options: of `Measurement`: the array and the band.
    """

    y: Complex[Tensor, "B N S K"]
    noise: Float[Tensor, " B"]
    group: Group
    times: Float[Tensor, " symbols"]
    spacing: float
    options: dict[str, Any]


def whole_slot(model: nn.Module, slot: Slot) -> tuple[Tensor, Tensor]:
    """With time as an axis; and where noise could pass for motion, also as if nothing moved.

    That is so for pilots on neighbouring symbols alone, and for a classical model. A trained one draws the Doppler
    shifts of faint paths toward those of strong ones.
    """
    symbols = slot.group.symbols
    lone, streams = len(positions(symbols)) == 1, len(slot.group.streams)
    if lone and (len(symbols) == 1 or (len(symbols) == 2 and streams > 1)):  # a cover code may use up the second
        return _fitted(model, slot, moving=False)
    channel, variance = _fitted(model, slot, moving=True)
    if (symbols[-1] - symbols[0]) * slot.group.dopplers >= _SHORT and list(model.parameters()):
        return channel, variance
    still, least = _fitted(model, slot, moving=False)
    change, doubt = (own.detach().mean((1, 3, 4), keepdim=True) for own in ((channel - still).abs().square(), variance))
    weight = (1 - _WARY * doubt / change.clamp(min=torch.finfo(change.dtype).tiny)).clamp(min=0).to(channel.real)
    return still + weight * (channel - still), least + _WARY * weight * variance


def _fitted(model: nn.Module, slot: Slot, moving: bool) -> tuple[Tensor, Tensor]:
    group, pattern = slot.group, slot.group.pattern
    y, motion = slot.y[:, :, pattern.soundings, pattern.tones], dict[str, Any](times=slot.times[:1])
    pattern = pattern._replace(pilots=pattern.pilots.to(y), soundings=pattern.soundings * moving)
    if moving:
        reach = group.dopplers / float(slot.times[1]) / 2
        motion = {"times": slot.times[group.symbols], "output_times": slot.times, "doppler_range": (-reach, reach)}
    tones = slot.options["output_subcarriers"]
    sample = 1 / float(tones.max() - tones.min())
    length = min(group.delays / slot.spacing, period(slot.options["subcarriers"]))
    measurement = measured(y, pattern, slot.noise, **slot.options | motion)
    measurement.usual_delays = delay_window(length, _LEAD * sample)
    estimate = model(measurement)
    channel, variance = estimate.channel, _variance(estimate, slot.noise)
    # A forecast from few numbers can be wild, but least squares would do no worse than this at the pilots.
    most = slot.noise[:, None] * (pattern.pilots != 0).sum(0) / energy(pattern.pilots.detach().T)
    found = variance[..., group.symbols if moving else slice(None), :].detach().mean((1, 3, 4))
    variance = variance * torch.where((found > most) & (most > 0), most / found, 1)[:, None, :, None, None]
    if measurement.delay_range is None:
        ends, explains = narrower(length, sample), partial(_explains, slot, y)
        channel, doubt = without_aliases(model, measurement, estimate, ends, slot.noise / y.shape[2], explains)
        variance = variance + doubt.to(variance)
    if not moving:
        return channel, variance
    between = torch.ones_like(slot.times).index_fill(0, group.symbols, 0).to(variance)[:, None]
    return channel, variance * (1 + _fading(estimate, reach).view(-1, 1, 1, 1, 1) * between)


def measured(y: Tensor, pattern: Pattern, noise: Tensor, **options: Any) -> Measurement:
    sizes, pilots = (len(options["times"]), len(options["subcarriers"])), pattern.pilots
    entries, power = pattern.soundings * sizes[1] + pattern.tones, pilots.detach().abs().square().sum(1)
    weights = power.new_zeros(sizes[0] * sizes[1]).index_add(0, entries, power)
    if pilots.shape[1] > 1 or pilots.requires_grad or weights.min() < 0.999 * weights.max():
        same = entries[:, None] == entries
        rank = same.tril(-1).sum(1)
        rows = int(rank.max()) + 1
        sensing = pilots.new_zeros(*sizes, rows, pilots.shape[1]).index_put(
            (pattern.soundings, pattern.tones, rank), pilots
        )
        dense = y.new_zeros(*y.shape[:2], rows, *sizes)
        dense[:, :, rank, pattern.soundings, pattern.tones] = y
        axis = Streams(pilots.shape[1], sensing) if pilots.shape[1] > 1 else Axis(torch.zeros(1, 0), sensing=sensing)
        return Measurement(dense, noise_variance=noise, extra_axes=[axis], **options)
    raw = y.new_zeros(*y.shape[:2], len(weights)).index_add(2, entries, y * pilots[:, 0].conj()) / weights
    return Measurement(raw.unflatten(2, (1, *sizes)), noise_variance=noise / weights.mean(), **options)


def _explains(slot: Slot, y: Complex[Tensor, "B N E"], channel: Tensor, rows: Tensor) -> Bool[Tensor, " rows"]:
    """Whether the `channel` of those `rows` leaves little more of their pilots than the noise."""
    group, pattern = slot.group, slot.group.pattern
    soundings, tones = group.symbols[pattern.soundings.cpu()], group.subcarriers[pattern.tones.cpu()]
    sent = channel.expand(-1, -1, -1, len(slot.times), -1)[..., soundings, tones] * pattern.pilots.to(y).T
    return mean_power(y[rows] - sent.sum(2)) < 2 * slot.noise[rows] + _TAILS * mean_power(y[rows])


def _fading(estimate: Estimate, reach: float) -> Float[Tensor, " B"]:
    """By how many times the forecast the error grows, since pilots miss how unresolved paths fade between them."""
    assert estimate.dopplers is not None
    power, shifts = path_powers(estimate), estimate.dopplers.detach() / reach
    shares = power / power.sum(1, keepdim=True).clamp(min=1e-300)
    return _FADING * (shares * (shifts - (shares * shifts).sum(1, keepdim=True)).square()).sum(1)


def by_symbol(model: nn.Module, slot: Slot) -> tuple[Tensor, Tensor]:
    """For a model that knows only antennas and subcarriers. It is interpolated linearly between the symbols."""
    y, pilots, symbols, options = slot.y, slot.group.pattern.pilots.to(slot.y), slot.group.symbols, dict(slot.options)
    if pilots.shape != (y[0, 0].numel(), 1):
        raise InputError(
            f"{type(model).__name__} needs each stream's pilots on resource elements of their own, and on the same "
            "subcarriers in each pilot symbol; offgrid and learned_prior take any pattern"
        )
    noise = (slot.noise * pilots.abs().pow(-2).mean()).repeat_interleave(len(symbols))
    options["X"] = None if options["X"] is None else options["X"].repeat_interleave(len(symbols), 0)
    options["delay_range"] = options["delay_range"] or delay_window(1 / float(options["subcarriers"].diff().median()))
    sampled = (y / pilots.reshape(y.shape[2:])).transpose(1, 2).flatten(0, 1)
    estimate = model(Measurement(sampled, noise_variance=noise, **options))
    channel, variance = (
        interpolated(own.unflatten(0, (len(y), -1)).movedim(1, -1), slot.times[symbols], slot.times).mT[:, :, None]
        for own in (estimate.channel, _variance(estimate, noise))
    )
    return channel, variance


def _variance(estimate: Estimate, noise: Float[Tensor, " B"]) -> Tensor:
    """The forecast. Failing that, the posterior's own error, and failing that, the error of least squares."""
    if estimate.error_variance is not None:
        return estimate.error_variance
    if estimate.posterior_nmse is not None:
        noise = estimate.posterior_nmse * estimate.channel.abs().square().flatten(1).mean(1)
    return noise.reshape(-1, *[1] * (estimate.channel.ndim - 1)).expand(estimate.channel.shape)
