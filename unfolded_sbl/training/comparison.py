"""Was the training worth it? The network beside `offgrid` at equal depth, at equal time and converged."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..model.estimator import needs_of
from ..model.measurement import Measurement
from ..registry.loading import load_estimator
from .loss import decibels
from .task import Task
from .validation import score

_TIMED_DEPTH = 30  # more would time a layer of offgrid better, and lengthen the comparison
# The fastest of a few calls counts, since other jobs disturb a short one. More would lengthen the comparison.
_TIMINGS, _TIMED_SECONDS = 5, 1.0


class Result(NamedTuple):
    """The mean error of each batch in dB, and the CPU time for a channel."""

    levels: Tensor
    seconds: float


def offgrid_beside(task: Task, layers: int | None = None) -> Task:
    """With the same pilots, site and uplink. It is cut short after so many `layers`, or runs until it has converged."""
    model: Any = load_estimator("offgrid_uplink" if "uplink" in needs_of(task.model) else "offgrid")
    return Task(model if layers is None else model.with_depth(layers), task.pilots, task.site)


def compare(trained: Task, untrained: Task, batches: Sequence[Measurement]) -> dict[str, Result]:
    """The results of the `trained` network, which come first, and of its rivals."""

    def cut_short(layers: int) -> Result:
        return _measure(offgrid_beside(trained, layers), batches)

    offgrid, ours = offgrid_beside(trained), _measure(trained, batches)
    results = {"this network": ours, "before training": _measure(untrained, batches)}
    if trained.layered and not trained.model.settles:
        results[f"offgrid, equal depth ({trained.model.depth} layers)"] = cut_short(trained.model.depth)
    converged = _measure(offgrid, batches)
    if converged.seconds <= ours.seconds:
        return results | {"offgrid, converged in less time": converged}
    first = cut_short(1).seconds  # with the start and the readout
    each_further = max(cut_short(_TIMED_DEPTH).seconds - first, 1e-6) / (_TIMED_DEPTH - 1)
    depth = min(max(1, 1 + round((ours.seconds - first) / each_further)), offgrid.model.depth)
    return results | {f"offgrid, equal time ({depth} layers)": cut_short(depth), "offgrid, converged": converged}


def _measure(task: Task, batches: Sequence[Measurement]) -> Result:
    """In CPU time, which other jobs of a sweep do not lengthen."""
    task = replace(task, loss=None)
    score(task, batches[0][:1])  # the first call fills caches
    times: list[float] = []
    while len(times) < _TIMINGS and sum(times) < _TIMED_SECONDS:
        start = time.process_time()
        levels = torch.stack([decibels(score(task, batch).errors.mean()) for batch in batches])
        times.append(time.process_time() - start)
    return Result(levels, min(times) / sum(map(len, batches)))


def format_results(results: dict[str, Result], columns: Sequence[str]) -> str:
    """A table, with one of the `columns` for each batch. The lead is that of the first result, averaged over them."""
    first = next(iter(results.values()))
    lines = [["", *columns, "lead (dB)", "CPU ms"]]
    for name, result in results.items():
        lead = "" if result is first else f"{(result.levels - first.levels).mean():+.1f}"
        lines.append([name, *(f"{level:.1f}" for level in result.levels), lead, f"{1e3 * result.seconds:.1f}"])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for name, *cells in lines)
