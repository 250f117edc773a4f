"""From the scores of many trials to one row: means, and intervals that count users and not their repeats."""

import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from scipy.stats import bootstrap

from ..model.estimator import needs_of
from ..model.measurement import Measurement
from .rows import Row

_RESAMPLES = 1000  # the ends of an interval then move by about a fiftieth of its width
_BATCH = 100  # resamples at a time, which bounds the memory


def parameter_count(model: torch.nn.Module) -> int:
    """In real numbers."""
    return sum(weight.numel() * (1 + weight.is_complex()) for weight in model.parameters())


def given_to(model: torch.nn.Module, measurement: Measurement) -> str:
    """What it has beyond y and X: what it needs, and the noise level wherever the measurement tells that to all."""
    told = ["noise level"] * (measurement.known_noise is not None)
    return " + ".join(dict.fromkeys([*needs_of(model), *told]))


def decibels(ratio: ArrayLike) -> np.ndarray:
    """Of a power ratio. Zero becomes −300."""
    return 10 * np.log10(np.maximum(ratio, 1e-30))


def resampled(statistic: Callable[..., np.ndarray], count: int) -> np.ndarray:
    """A `statistic` of resamples from `count` items, given their indices [resamples, count]. One item gives NaN."""
    if count < 2:
        return np.full(_RESAMPLES, math.nan)
    options = {"n_resamples": _RESAMPLES, "batch": _BATCH, "method": "percentile", "rng": 0}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a statistic may be NaN
        return bootstrap((np.arange(count),), lambda chosen, axis: statistic(chosen), **options).bootstrap_distribution


def ratio_interval(above: ArrayLike, below: ArrayLike, users: ArrayLike | None = None) -> tuple[float, float]:
    """The 95% interval of Σ above / Σ below, by resampling, since errors are far from Gaussian.

    The trials of one of the `users` are not independent, so they are drawn together. A lone user gives no interval.
    """
    trials = pd.DataFrame({"above": np.asarray(above), "below": np.asarray(below)})
    tops, bottoms = (trials if users is None else trials.groupby(np.asarray(users)).sum()).to_numpy(float).T
    ratios = resampled(lambda chosen: tops[chosen].sum(-1) / bottoms[chosen].sum(-1), len(tops))
    low, high = np.quantile(ratios, [0.025, 0.975])
    return float(low), float(high)


def summarise(values: ArrayLike, users: ArrayLike | None = None, score: str = "nmse") -> Row:
    """The mean of a `score`, its median, the interval of the mean, and what that interval is over."""
    values = np.asarray(values, float)
    low, high = ratio_interval(values, 1, users)
    distinct = len(values) if users is None else len(np.unique(users))
    return {
        score: float(values.mean()),
        f"{score}_median": float(np.median(values)),
        f"{score}_low": low,
        f"{score}_high": high,
        "interval_over": f"{distinct} {'trials' if distinct == len(values) else 'users'}",
    }


def difference(errors: ArrayLike, reference: ArrayLike, users: ArrayLike | None = None) -> Row:
    """How many dB the mean of `errors` is above that of a `reference` on the same trials, with its paired interval."""
    low, high = decibels(ratio_interval(errors, reference, users))
    level = decibels(np.asarray(errors).mean()) - decibels(np.asarray(reference).mean())
    return {"difference_db": level, "difference_low": low, "difference_high": high}


def by_point(
    trials: pd.DataFrame, point: Sequence[str], score: str | None = "nmse", reference: str | None = None
) -> pd.DataFrame:
    """A row for each method at each value of the `point` columns, with the means of the other columns.

    Args:
        score: the column that also gets a median and an interval. A column `user` says which trials belong together.
        reference: the method from which each gets its `difference`.
    """
    rows = []
    # The constant key leaves one group where there is no other.
    for _, methods in trials.groupby([np.zeros(len(trials)), *point], sort=False, dropna=False):
        for _, own in methods.groupby("method", sort=False):
            row = {name: _mean(column) for name, column in own.items() if name != "user"} | {"trials": len(own)}
            if score is not None:
                row |= summarise(own[score], own.get("user"), score)
            if len(others := methods[methods.method == reference]):
                row |= difference(own[score], others[score], own.get("user"))
            rows.append(pd.Series(row, name=own.index[0], dtype=object))
    return pd.DataFrame(rows).sort_index().reset_index(drop=True).infer_objects()


def _mean(column: pd.Series) -> object:
    """A setting or a text is the same in every trial, and stays exactly that."""
    varies = pd.api.types.is_numeric_dtype(column) and column.nunique(dropna=False) > 1
    return column.mean() if varies else column.iloc[0]
