"""A problem whose soundings are brought to one gain, phase and timing."""

from dataclasses import replace

from torch import Tensor

from .._base.errors import InputError
from ..axes.time import Time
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


def must_be_aligned(problem: Problem, synchronised: bool | None) -> bool:
    """Whether its caller has said that the radios of several soundings are not `synchronised`."""
    if synchronised is not False or soundings_of(problem) is None:
        return False
    if need := why_not_alignable(problem):
        raise InputError(f"synchronised=False needs {need}")
    return True


def aligned(problem: Problem, still: bool = False) -> tuple[Problem, Offsets]:
    """The problem without its offsets, and those. If the channel is `still`, soundings are matched to their mean."""
    soundings, series = soundings_of(problem), series_of(problem)
    assert soundings is not None
    offsets = find_offsets(series, soundings[0].samples, problem.band, still)
    y = series / offsets.factors(None if problem.band is None else problem.band.samples).to(series)
    return replace(problem, y=y.reshape(problem.y.shape)), offsets
