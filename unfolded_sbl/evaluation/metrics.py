"""Scores of each channel."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._base.config import as_list, import_target
from .._base.errors import InputError, check_choice
from ..feedback.estimates import estimate_sgcs, estimate_sum_rate
from ..model.estimate import Estimate
from ..model.measurement import Measurement
from ..model.pilots import as_columns
from .matching import PATH_METRICS, path_errors

#: These are not computed from an estimate here. A run has their columns anyway, but for that of the operations.
_OF_THE_RUN = ("nmse", "pooled_nmse", "beamforming_gain", "operations")


def beamforming_gain(estimated: Tensor, true: Tensor) -> Tensor:
    """|ĥᴴh|² / (‖ĥ‖²‖h‖²): the share of the best array gain that a beam along ĥ achieves."""
    estimated, true = (as_columns(values).to(torch.complex128) for values in (estimated, true))
    norms = estimated.norm(dim=1) * true.norm(dim=1)
    return (torch.linalg.vecdot(estimated, true, dim=1).abs() / norms.clamp(min=1e-300)).square().mean(1)


def spectral_efficiency(estimate: Estimate, measurement: Measurement) -> Tensor:
    """bit/s/Hz through a beam of unit power along ĥ, under the pilots' noise; the mean over all other axes."""
    assert measurement.h is not None and measurement.noise_variance is not None
    estimated, true = (as_columns(values).to(torch.complex128) for values in (estimate.channel, measurement.h))
    gains = (torch.linalg.vecdot(estimated, true, dim=1).abs() / estimated.norm(dim=1).clamp(min=1e-300)).square()
    return (1 + gains / measurement.noise_variance[:, None]).log2().mean(1)


def _built_in(users: int) -> dict[str, Any]:
    return {
        "spectral_efficiency": spectral_efficiency,
        "sgcs": estimate_sgcs,
        "sum_rate": partial(estimate_sum_rate, users=users),
    }


def metric_names(config: dict[str, Any]) -> list[str]:
    """Those of `metrics` that `scores` computes."""
    names = [str(name) for name in dict.fromkeys(as_list(config.get("metrics", []))) if name not in _OF_THE_RUN]
    for name in names:
        if "." not in name:
            check_choice("metric", name, (*_OF_THE_RUN, *PATH_METRICS, *_built_in(users=1)))
        elif not callable(import_target(name)):
            raise InputError(f"the metric {name} must be a function of an estimate and its measurement")
    return names


def scores(names: list[str], estimate: Estimate, measurement: Measurement, users: int = 1) -> dict[str, list[float]]:
    """Of each channel, under the name of their column. The `users` of a group share its score.

    Errors of paths are squared, and empty if there are no paths.
    """
    found = path_errors(estimate, measurement, [name for name in names if name in PATH_METRICS])
    for name in (name for name in names if name not in PATH_METRICS):
        metric = import_target(name) if "." in name else _built_in(users)[name]
        values = torch.as_tensor(metric(estimate, measurement))
        shapes = [(len(measurement),), (len(measurement) // users,)]
        if values.shape not in shapes or values.is_complex() or not values.isfinite().all():
            raise InputError(
                f"the metric {name} must give one finite real number for each channel, or for each group of "
                f"users={users} channels; +users=... sets the size of a group"
            )
        found[_column(name)] = values.repeat_interleave(len(measurement) // len(values)).tolist()
    return found


def columns(config: dict[str, Any]) -> list[str]:
    """Those of results.csv that `metrics` asks a figure and a table of."""
    names = dict.fromkeys(map(str, as_list(config.get("metrics", []))))
    return [_column(name) for name in names if name not in ("nmse", "operations")]


def _column(name: str) -> str:
    return name.rpartition(".")[2]
