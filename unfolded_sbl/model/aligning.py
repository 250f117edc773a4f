"""A problem whose soundings are brought to one gain, phase and timing, and its estimate brought back."""

from dataclasses import replace

import torch
from torch import Tensor

from .._base.errors import InputError
from .._base.linalg import squared
from .._base.records import mapped
from ..axes.time import Time
from .estimate import Estimate
from .offsets import Offsets, Series, as_series, find_offsets
from .problem import Problem

_FEWEST = 3  # numbers in a sounding: the offsets would explain any fewer


def soundings_of(problem: Problem) -> tuple[Time, int] | None:
    """The axis of the soundings, and its place in y from the end. None if there are not several."""
    axes = problem.aperture.axes
    return next(((axis, place - len(axes)) for place, axis in enumerate(axes) if isinstance(axis, Time)), None)


def why_not_alignable(problem: Problem) -> str | None:
    """Soundings are aligned by comparing them, so each must see the channel as the others do."""
    soundings = soundings_of(problem)
    if soundings is None:
        return "several soundings"
    if len(problem.aperture.axes) + soundings[1] in problem.pattern.elements:
        return "the same pilots on the same subcarriers in every sounding"
    if problem.y[0].numel() < _FEWEST * soundings[0].size:
        return f"at least {_FEWEST} pilots or subcarriers in each sounding"
    return None


def series_of(problem: Problem, values: Tensor | None = None) -> Series:
    """Its y, or other `values` with the same last axes."""
    soundings = soundings_of(problem)
    assert soundings is not None
    return as_series(problem.y if values is None else values, soundings[1])


def as_stated(problem: Problem) -> Problem:
    """Aligned, if its caller has said that the radios are not synchronised."""
    if problem.synchronised is not False or soundings_of(problem) is None:
        return problem
    if need := why_not_alignable(problem):
        raise InputError(f"synchronised=False needs {need}")
    return aligned(problem)


def aligned(problem: Problem, still: bool = False) -> Problem:
    """With the offsets taken out of y. If the channel is `still`, all soundings are matched to their mean."""
    soundings = soundings_of(problem)
    assert soundings is not None
    return without(problem, find_offsets(series_of(problem), soundings[0].samples, problem.band, still))


def without(problem: Problem, offsets: Offsets) -> Problem:
    """With these `offsets` taken out of y, besides any that it has lost already."""
    series = series_of(problem)
    y = series / offsets.factors(None if problem.band is None else problem.band.samples).to(series)
    if problem.offsets is not None:
        offsets = Offsets(problem.offsets.gains * offsets.gains, problem.offsets.delays + offsets.delays)
    return replace(problem, y=y.reshape(problem.y.shape), offsets=offsets)


def as_received(problem: Problem, estimate: Estimate) -> Estimate:
    """The estimate of an aligned problem, with the offsets of the latest sounding at each time that is wanted."""
    soundings = soundings_of(problem)
    if problem.offsets is None or soundings is None:
        return estimate
    offsets = problem.offsets.held_at(soundings[0].samples, soundings[0].outputs)
    factors = offsets.factors(None if problem.band is None else problem.band.outputs)

    def times(values: Tensor, factors: Tensor) -> Tensor:
        return (series_of(problem, values) * factors.to(values)).reshape(values.shape)

    trace = estimate.trace
    return replace(
        estimate,
        channel=times(estimate.channel, factors),
        error_variance=mapped(estimate.error_variance, lambda variance: times(variance, squared(factors))),
        trace=None if trace is None else replace(trace, channel=times(trace.channel, factors)),
        unsynchronised=torch.ones(len(problem), dtype=torch.bool, device=problem.y.device),
    )
