"""A channel in which nothing moves, for a prediction from soundings that were not synchronised.

Real packets differ in more than their offsets, and paths with Doppler shifts can fit those differences. The evidence
cannot tell that from motion, but a prediction can. So the prediction is first rehearsed on the last soundings.
"""

from dataclasses import dataclass, field, replace

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from ..._base.linalg import energy
from ...axes.aperture import Aperture
from ...axes.frequency import Frequency
from ...axes.time import Time
from ...checks.holdout import Rehearsed, rehearsal_of
from ...model.aligning import aligned, series_of, soundings_of
from ...model.offsets import fitted_to
from ...model.problem import Problem
from ..fit import Fit
from ..readout.read import channel_as_sensed
from .challenge import Candidate, Proposal

_HELD = 0.25  # of the soundings: more give a surer verdict, on a harder prediction
_CLEARLY = 0.7  # motion must cut the mean's error to this share: nearer to 1, it would often win by chance
_HARDLY = 1e-3  # cycles: the most that a path of a still channel turns between any two times


def rehearsal_then_still() -> list[Candidate]:
    """The second takes the channels that the first has not cleared."""
    rehearsal = Rehearsal()
    return [rehearsal, Still(rehearsal)]


def _soundings(problem: Problem) -> tuple[Time, int]:
    soundings = soundings_of(problem)
    assert soundings is not None
    return soundings


def _split(problem: Problem) -> Rehearsed | None:
    """None unless an aligned problem asks for a prediction."""
    if problem.offsets is None:
        return None
    time = _soundings(problem)[0]
    return rehearsal_of(time.samples, time.outputs, max(1, int(_HELD * time.size)))


def _with_time(problem: Problem, time: Time) -> Problem:
    axes = tuple(time if isinstance(axis, Time) else axis for axis in problem.aperture.axes)
    return replace(problem, aperture=Aperture(axes))


@dataclass
class Rehearsal(Candidate):
    """The earlier soundings alone. Its fit is never kept.

    Attributes:
        moving: the channels whose last soundings it has predicted clearly better than the earlier ones' mean has.
    """

    moving: list[Int[Tensor, " channels"]] = field(default_factory=list)

    def suspects(self, fit: Fit) -> Bool[Tensor, " B"] | None:
        split = _split(fit.problem)
        return torch.ones_like(fit.confirmed) if split is not None and split.reaches else None

    def propose(self, fit: Fit) -> Proposal:
        problem, split = fit.problem, _split(fit.problem)
        assert split is not None
        time, place = _soundings(problem)
        y = problem.y.index_select(place, split.earlier.to(problem.y.device))
        axes = [axis.at_the_pilots() for axis in problem.aperture.axes]
        if (band := problem.band) is not None:
            axes[-1] = Frequency(band.samples, None, band.sought, band.carrier)
        earlier = replace(problem, y=y, aperture=Aperture(tuple(axes)), uplink=None, offsets=None)
        return Proposal(_with_time(earlier, Time(time.samples[split.earlier], time.samples[split.last], time.sought)))

    def settle(self, fit: Fit, rows: Int[Tensor, " tried"], old: Fit, new: Fit) -> list[Fit]:
        split = _split(old.problem)
        assert split is not None
        last = series_of(old.problem).detach()[:, :, split.last.to(rows.device)]
        predicted = series_of(old.problem, channel_as_sensed(new)).detach()
        mean = series_of(aligned(new.problem, still=True)).detach().mean(2, keepdim=True).expand_as(last)
        of_paths, of_mean = (
            energy((last - fitted_to(last, guess, old.problem.band)).flatten(1)) for guess in (predicted, mean)
        )
        self.moving.append(old.channels[of_paths < _CLEARLY * of_mean])
        return [fit]


@dataclass
class Still(Candidate):
    """Paths without Doppler shifts, wherever the `rehearsal` has not shown that motion predicts better."""

    rehearsal: Rehearsal

    def suspects(self, fit: Fit) -> Bool[Tensor, " B"] | None:
        if _split(fit.problem) is None:
            return None
        return ~torch.isin(fit.channels, torch.cat([fit.channels[:0], *self.rehearsal.moving]))

    def propose(self, fit: Fit) -> Proposal:
        time = _soundings(fit.problem)[0]
        first, last = torch.cat([time.samples, time.outputs]).aminmax()
        reach = _HARDLY / float(last - first)
        still = Time(time.samples, time.outputs, time.sought._replace(low=-reach, high=reach, stated=True))
        return Proposal(_with_time(aligned(fit.problem, still=True), still))

    def wins(self, old: Fit, new: Fit) -> Bool[Tensor, " B"]:
        """Always: the rehearsal has decided."""
        return torch.ones_like(new.confirmed)
