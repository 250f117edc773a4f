"""The gain, phase and timing that each sounding has of its own, if the radios are not synchronised.

Sounding s is then g · exp(−j 2π f τ) times what it would have been, on every antenna alike. The functions here take a
series as [B, rows, S, K], with K = 1 if there are no subcarriers.
"""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .._base.linalg import squared
from .._base.records import ByChannel
from ..axes.frequency import Frequency

_OVERSAMPLING = 4  # of the search for a timing, which Newton's steps then refine
_NEWTON_STEPS = 3
_PASSES = 3  # over the series, each against the soundings as the pass before has aligned them
_NEIGHBOURS = 1.5  # soundings: the width of the reference, in a series that changes too much to have a mean

Series = Complex[Tensor, "B rows S K"]


@dataclass(frozen=True)
class Offsets(ByChannel):
    """The complex gain of each sounding at the carrier, and its delay in seconds."""

    gains: Complex[Tensor, "B S"]
    delays: Float[Tensor, "B S"]

    def factors(self, frequencies: Float[Tensor, " K"] | None) -> Complex[Tensor, "B 1 S K"]:
        """What they multiply a series by, on the subcarriers at these `frequencies` from the carrier."""
        if frequencies is None:
            return self.gains[:, None, :, None]
        phases = -2 * math.pi * self.delays[..., None] * frequencies.to(self.delays)
        return (self.gains[..., None] * torch.polar(torch.ones_like(phases), phases))[:, None]

    def held_at(self, times: Float[Tensor, " S"], wanted: Float[Tensor, " outputs"]) -> "Offsets":
        """At each `wanted` time, those of the latest sounding; before any, those of the first."""
        ordered, order = times.sort()
        latest = order[(torch.searchsorted(ordered, wanted.contiguous(), right=True) - 1).clamp(min=0)]
        latest = latest.to(self.gains.device)
        return Offsets(self.gains[:, latest], self.delays[:, latest])


def as_series(values: Complex[Tensor, "B ..."], time_axis: int) -> Series:
    """y or h, whose soundings lie along `time_axis`: the last axis or the one before."""
    values = values if time_axis == -2 else values[..., None]
    return values.reshape(len(values), -1, *values.shape[-2:])


def correlations(products: Complex[Tensor, "B S K"], band: Frequency | None) -> tuple[Tensor, Float[Tensor, " lags"]]:
    """The sum of the `products` of two soundings at each lag, [B, S, lags]; and those lags, in seconds."""
    if band is None:
        return products, torch.zeros(1, dtype=torch.float64, device="cpu")
    count = 2 * band.scan_size(math.ceil(_OVERSAMPLING * band.coordinates[0].cells / 2))
    lags = (torch.arange(count, dtype=torch.float64, device="cpu") - count // 2) / count
    return band.scanner([lags], products)(products), lags * band.window


def matched(series: Series, reference: Series, band: Frequency | None) -> Offsets:
    """The offsets that bring each sounding of the `reference` nearest to that of the `series`."""
    products = (series * reference.conj()).sum(1).to(torch.complex128)
    sums, lags = correlations(products, band)
    delays = lags.to(products.device)[squared(sums).argmax(2)]
    if band is not None:
        rates, reach = 2 * math.pi * (band.samples - band.middle).to(delays), float(lags[1] - lags[0])
        for _ in range(_NEWTON_STEPS):
            turned = products * torch.polar(torch.ones_like(rates), rates * delays[..., None])
            value, slope, bend = ((turned * rates**order).sum(2) for order in range(3))
            step = -(value.conj() * slope).imag / ((value.conj() * bend).real - squared(slope)).clamp(min=1e-300)
            delays = delays + step.clamp(-reach, reach)
    timing = Offsets(torch.ones_like(products[..., 0]), delays).factors(_frequencies(band))[:, 0]
    return Offsets((products * timing.conj()).sum(2) / _energies(reference).clamp(min=1e-300), delays)


def fitted_to(series: Series, estimate: Series, band: Frequency | None) -> Series:
    """The `estimate`, with the gain, phase and timing that suit each sounding of the `series` best."""
    return estimate * matched(series, estimate, band).factors(_frequencies(band))


def find_offsets(series: Series, times: Float[Tensor, " S"], band: Frequency | None, still: bool = False) -> Offsets:
    """Those without which the soundings are most alike. The last one keeps its phase and timing.

    Each sounding is matched to the mean of all others or, unless the channel is `still`, to its neighbours in time if
    those predict it better. The sizes of the gains give all soundings the same power, and their product is 1.
    """
    order = times.argsort().to(series.device)
    series = series[:, :, order].to(torch.complex128)
    levels = _energies(series).sqrt()
    levels = levels.where(levels > 0, 1)
    series = series / levels[:, None, :, None]

    steps = matched(series, torch.cat([series[:, :, :1], series[:, :, :-1]], dim=2), band)
    chained = Offsets(_phase_of(steps.gains).cumprod(1), steps.delays.cumsum(1))
    offsets, misfit = _refined(series, chained, band, None)
    if not still:
        local, local_misfit = _refined(series, chained, band, _NEIGHBOURS)
        moves = (local_misfit < misfit)[:, None]
        offsets = Offsets(local.gains.where(moves, offsets.gains), local.delays.where(moves, offsets.delays))

    gains = offsets.gains / offsets.gains[:, -1:] * levels / levels.log().mean(1, keepdim=True).exp()
    back = order.argsort()
    return Offsets(gains[:, back], (offsets.delays - offsets.delays[:, -1:])[:, back])


def _refined(series: Series, offsets: Offsets, band: Frequency | None, width: float | None) -> tuple[Offsets, Tensor]:
    """Offsets of unit size, and the energy that the other soundings within that `width` then fail to predict."""
    for _ in range(_PASSES):
        aligned = series * offsets.factors(_frequencies(band)).conj()
        others = _sum_of_others(aligned, width)
        # A sounding has some say in its own reference, or two halves of a series would only swap places.
        found = matched(series, others + aligned, band)
        offsets = Offsets(_phase_of(found.gains), found.delays)
    return offsets, _energies(series - fitted_to(series, others, band)).sum(1)


def _sum_of_others(series: Series, width: float | None) -> Series:
    if width is None:
        return series.sum(2, keepdim=True) - series
    total = torch.zeros_like(series)
    for distance in range(1, math.ceil(2 * width) + 1):
        weight = math.exp(-0.5 * (distance / width) ** 2)
        total[:, :, distance:] += weight * series[:, :, :-distance]
        total[:, :, :-distance] += weight * series[:, :, distance:]
    return total


def _phase_of(gains: Tensor) -> Tensor:
    return torch.polar(torch.ones_like(gains.real), gains.angle())


def _energies(series: Series) -> Float[Tensor, "B S"]:
    return squared(series).sum((1, 3))


def _frequencies(band: Frequency | None) -> Tensor | None:
    return None if band is None else band.samples
