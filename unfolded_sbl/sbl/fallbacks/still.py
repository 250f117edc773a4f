"""A channel in which nothing moves, for a prediction from soundings that were not synchronised.

Real packets differ in more than their offsets, and paths with Doppler shifts can fit those differences. The evidence
cannot tell that from motion, but a prediction can. So the prediction is first rehearsed on the last soundings.
"""

from dataclasses import replace

import torch
from jaxtyping import Bool
from torch import Tensor

from ..._base.linalg import energy
from ...axes.aperture import Aperture
from ...axes.frequency import Frequency
from ...axes.time import Time
from ...checks.holdout import Rehearsed, rehearsal_of
from ...model.aligning import aligned, series_of, soundings_of
from ...model.offsets import fitted_to
from ...model.pilots import along_axis
from ...model.problem import Problem
from ..fit import Fit
from ..readout.units import channel_of
from ..readout.weights import mean
from .challenge import Budget, Contender, Fallback, Proposal
from .unsynchronised import Alignment, with_soundings_aligned

_HELD = 0.25  # of the soundings: more give a surer verdict, on a harder prediction
_CLEARLY = 0.7  # motion must cut the mean's error to this share: nearer to 1, it would often win by chance
_HARDLY = 1e-3  # cycles: the most that a path of a still channel turns between any two times


class Still(Fallback):
    """Paths without Doppler shifts, wherever a rehearsal does not show that motion predicts better."""

    def suspects(self, best: Contender) -> Bool[Tensor, " B"] | None:
        is_aligned = any(isinstance(change, Alignment) for change in best.changes)
        return torch.ones_like(best.rows, dtype=torch.bool) if is_aligned and _split(best.fit.problem) else None

    def challenge(self, best: Contender, budget: Budget) -> list[Contender]:
        problem, split = best.fit.problem, _split(best.fit.problem)
        assert split is not None
        still: Contender | None = best
        if split.reaches:
            rehearsal = budget.refit(best, Proposal(_earlier_soundings(problem, split))).fit
            still = best.where(~_motion_predicts(problem, rehearsal, split) & budget.allows(best.rows))
        return [] if still is None else [budget.refit(still, _without_motion(still.fit.problem))]


def _soundings(problem: Problem) -> tuple[Time, int]:
    soundings = soundings_of(problem)
    assert soundings is not None
    return soundings


def _split(problem: Problem) -> Rehearsed | None:
    """None unless a prediction is asked for."""
    time = _soundings(problem)[0]
    return rehearsal_of(time.samples, time.outputs, max(1, int(_HELD * time.size)))


def _with_time(problem: Problem, time: Time) -> Problem:
    axes = tuple(time if isinstance(axis, Time) else axis for axis in problem.aperture.axes)
    return replace(problem, aperture=Aperture(axes))


def _earlier_soundings(problem: Problem, split: Rehearsed) -> Problem:
    """With the channel wanted at the last ones."""
    time, place = _soundings(problem)
    y = problem.y.index_select(place, split.earlier.to(problem.y.device))
    axes = [axis.at_the_pilots() for axis in problem.aperture.axes]
    if (band := problem.band) is not None:
        axes[-1] = Frequency(band.samples, None, band.sought, band.carrier)
    earlier = replace(problem, y=y, aperture=Aperture(tuple(axes)), uplink=None)
    return _with_time(earlier, Time(time.samples[split.earlier], time.samples[split.last], time.sought))


def _motion_predicts(problem: Problem, rehearsal: Fit, split: Rehearsed) -> Bool[Tensor, " B"]:
    """Whether the `rehearsal` has predicted the last soundings clearly better than the earlier ones' mean does."""
    last, state = series_of(problem).detach()[:, :, split.last.to(problem.y.device)], rehearsal.state
    predicted = state.downlink.link.outputs.shaped(channel_of(state, mean(state))).detach()
    for axis, matrix in rehearsal.problem.pattern.matrices.items():
        predicted = along_axis(axis, matrix.squeeze(1), predicted)
    average = series_of(aligned(rehearsal.problem, still=True)[0]).detach().mean(2, keepdim=True).expand_as(last)
    guesses = series_of(problem, predicted), average
    of_paths, of_average = (energy((last - fitted_to(last, guess, problem.band)).flatten(1)) for guess in guesses)
    return of_paths < _CLEARLY * of_average


def _without_motion(problem: Problem) -> Proposal:
    time, proposal = _soundings(problem)[0], with_soundings_aligned(problem, still=True)
    first, last = torch.cat([time.samples, time.outputs]).aminmax()
    reach = _HARDLY / float(last - first)
    still = Time(time.samples, time.outputs, time.sought._replace(low=-reach, high=reach, stated=True))
    return proposal._replace(problem=_with_time(proposal.problem, still))
