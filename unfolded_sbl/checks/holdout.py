"""Pilots that an estimator did not see score it with no true channel: as a check, to choose a site, and as a loss."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from .._base.errors import AssumptionWarning
from .._base.linalg import mean_power
from .._base.records import per_channel
from ..axes.frequency import Frequency
from ..axes.sampling import Sampled
from ..model.measurement import Measurement
from ..model.offsets import as_series, fitted_to
from ..model.pilots import through_pilots

SHARE = 0.125  # of the pilots: enough to score, and too few to make the problem much harder
_FEW = 4  # with fewer beams, subcarriers or soundings are held out in their place, if there are as many


@dataclass(frozen=True)
class HeldOut:
    """What the estimator may see, and the measurement of the pilots that it may not, where `seen` wants the channel."""

    seen: Measurement
    unseen: Measurement

    @property
    def y(self) -> Complex[Tensor, "B held"]:
        """The pilots that are held out."""
        return self._listed(self.unseen.y)

    def misses(
        self, channel: Complex[Tensor, "B N ..."], free: Bool[Tensor, " B"] | None = None
    ) -> Float[Tensor, " B"]:
        """The mean power by which an estimate from `seen` misses them.

        In the `free` channels, a sounding that was held out has a gain, a phase and a timing that nothing foretells.
        """
        y, sensed = self.unseen.y, self.unseen.sense(channel.to(torch.complex128))
        if free is not None and self.seen.output_times is not None:
            last, place = self.unseen.aperture().axes[-1], self.unseen.time_axis
            band = last if isinstance(last, Frequency) else None
            fitted = fitted_to(as_series(y, place), as_series(sensed, place), band).reshape(y.shape)
            sensed = fitted.where(per_channel(free, y), sensed)
        return mean_power(self._listed(y - sensed))

    def _listed(self, y: Tensor) -> Tensor:
        return (y if self.unseen.sounded is None else y[..., self.unseen.sounded.to(y.device)]).flatten(1)


@contextmanager
def holding_out() -> Iterator[None]:
    """Within this an estimate does not warn of what it assumes, since its y is not the user's own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AssumptionWarning)
        yield


def _has_enough(samples: Tensor | None) -> bool:
    return samples is not None and len(samples) >= _FEW


def _has_beams(part: Measurement, least: int) -> bool:
    """Only directions can predict one beam from the others."""
    return part.y.shape[1] >= least and part.positions is not None and bool(part.positions.any())


def can_hold_out(part: Measurement) -> bool:
    """Whether the pilots that are left could predict some others."""
    return _has_beams(part, 2) or _has_enough(part.subcarriers) or _has_enough(part.times)


def hold_out(part: Measurement, generator: torch.Generator, whole_beams: bool = False) -> HeldOut:
    """Split a measurement whose noise is white. With `whole_beams`, along another axis if one has enough entries."""
    part = part.at_the_pilots()
    if whole_beams or not _has_beams(part, _FEW):
        if _has_enough(part.subcarriers):
            return _without_subcarriers(part, generator)
        if _has_enough(part.times):
            return _without_soundings(part, generator)
    return _without_beams(part, generator)


def _without_beams(part: Measurement, generator: torch.Generator) -> HeldOut:
    pilots = part.y.shape[1]
    held = max(1, round(SHARE * pilots))
    # Mixed first, so that each holds a bit of every beam: of a sweep, the strongest beam could not be predicted.
    mixing = torch.randn(pilots, pilots, dtype=torch.complex128, generator=generator, device="cpu")
    mixing = torch.linalg.qr(mixing).Q.to(part.y.device)
    y, X = through_pilots(mixing, part.y.to(mixing)), mixing @ part.X.to(mixing)
    return HeldOut(part.changed(y=y[:, held:], X=X[..., held:, :]), part.changed(y=y[:, :held], X=X[..., :held, :]))


def _some(samples: Tensor, generator: torch.Generator) -> Bool[Tensor, " samples"]:
    order = torch.randperm(len(samples), generator=generator, device="cpu")
    return torch.zeros_like(order, dtype=torch.bool).index_fill(0, order[: max(1, round(SHARE * len(order)))], True)


def _without_subcarriers(part: Measurement, generator: torch.Generator) -> HeldOut:
    assert part.subcarriers is not None
    held = _some(part.subcarriers, generator)
    seen = _with_ranges_of(part, part.on_subcarriers(~held))
    return HeldOut(seen.changed(output_subcarriers=part.subcarriers[held]), part.on_entries(-1, held))


def _without_soundings(part: Measurement, generator: torch.Generator) -> HeldOut:
    assert part.times is not None
    held = _some(part.times, generator)
    seen = _with_ranges_of(part, part.on_soundings(~held))
    return HeldOut(
        seen.changed(output_times=part.times[held]),
        part.on_entries(part.time_axis, held).changed(times=part.times[held]),
    )


class Rehearsed(NamedTuple):
    """The soundings from which to predict, and those to predict. If it `reaches`, they are as far ahead as is asked."""

    earlier: Int[Tensor, " earlier"]
    last: Int[Tensor, " last"]
    reaches: bool


def rehearsal_of(times: Float[Tensor, " S"], outputs: Tensor | None, fewest: int = 1) -> Rehearsed | None:
    """A prediction among the soundings that is like the one to the `outputs`. None if none lies after the last.

    At least the `fewest` last soundings are withheld, and at most half.
    """
    if outputs is None or outputs.max() <= times.max():
        return None
    times, order = times.sort()
    leads, slack = outputs[outputs > times[-1]] - times[-1], times.diff().median() / 2
    count = min(int((times <= times[-1] - leads.max() + slack).sum()), len(times) - fewest)
    least = (len(times) + 1) // 2
    ahead = times - times[max(count, least) - 1]
    last = (ahead > 0) & (ahead >= torch.minimum(leads.min() - slack, ahead[-1]))
    return Rehearsed(order[: max(count, least)], order[last], count >= max(least, _FEW - 1))


def hold_out_the_last(part: Measurement, rehearsed: Rehearsed) -> HeldOut:
    """Split a measurement whose noise is white, so that the estimator must predict."""
    part = part.at_the_pilots()
    assert part.times is not None
    seen = _with_ranges_of(part, part.on_soundings(rehearsed.earlier))
    unseen = part.on_entries(part.time_axis, rehearsed.last).changed(times=part.times[rehearsed.last])
    return HeldOut(seen.changed(output_times=unseen.times), unseen)


def _with_ranges_of(whole: Measurement, part: Measurement) -> Measurement:
    """The gaps that holding out leaves would let the `part` search further than the `whole` does."""
    ranges = {axis.name: axis.sought[:2] for axis in whole.aperture().axes if isinstance(axis, Sampled)}
    thinned_band = part.subcarriers is not whole.subcarriers
    return (
        part.changed(delay_range=ranges["delays"]) if thinned_band else part.changed(doppler_range=ranges["dopplers"])
    )
