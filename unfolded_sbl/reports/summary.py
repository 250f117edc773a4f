"""From the scores of many trials to one row: means, and intervals that count the users and the seeds of a training."""

import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from scipy.special import stdtrit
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
    """The mean of a `score`, its median, the interval of the mean, and what that interval is over.

    `values` has a row for each trial. If a network was trained several times, it has a column for each seed.
    """
    table = pd.DataFrame(np.asarray(values, float))
    trials, seeds = table.shape
    mean = float(table.to_numpy().mean())
    low, high = ratio_interval(table.mean(axis=1), 1, users)
    if seeds > 1:
        ends = _widened(decibels(mean), decibels([low, high]), _seed_margin(decibels(table.mean())))
        low, high = 10 ** (ends / 10)
    distinct = trials if users is None else len(np.unique(users))
    return {
        score: mean,
        f"{score}_median": float(np.median(table)),
        f"{score}_low": low,
        f"{score}_high": high,
        "interval_over": f"{distinct} {'trials' if distinct == trials else 'users'}"
        + f" and {seeds} seeds" * (seeds > 1),
    }


def difference(errors: pd.DataFrame, reference: pd.DataFrame, users: ArrayLike | None = None) -> Row:
    """How many dB the mean of `errors` is above that of a `reference` on the same trials, with its paired interval.

    Both have a column for each seed. Networks of one seed were trained on the same batches, so these are paired too.
    """
    ours, theirs = decibels(errors.mean()), decibels(reference.mean())
    if errors.columns.equals(reference.columns):
        margin = _seed_margin(ours - theirs)
    else:
        margin = math.hypot(_seed_margin(ours), _seed_margin(theirs))
    level = decibels(errors.to_numpy().mean()) - decibels(reference.to_numpy().mean())
    low, high = _widened(level, decibels(ratio_interval(errors.mean(axis=1), reference.mean(axis=1), users)), margin)
    return {"difference_db": level, "difference_low": low, "difference_high": high}


def _seed_margin(levels: np.ndarray) -> float:
    """Half of Student's 95% interval for their mean. Seeds are too few to resample."""
    return stdtrit(len(levels) - 1, 0.975) * pd.Series(levels).sem() if len(levels) > 1 else 0.0


def _widened(level: np.ndarray, ends: np.ndarray, margin: float) -> np.ndarray:
    """The `ends` of an interval over channels, with the seeds' `margin`. The two are independent, so squares add."""
    return level + np.hypot(ends - level, margin) * [-1, 1]


def by_point(
    trials: pd.DataFrame, point: Sequence[str], score: str | None = "nmse", reference: str | None = None
) -> pd.DataFrame:
    """A row for each method at each value of the `point` columns, with the means of the other columns.

    Args:
        score: the column that also gets a median and an interval. A column `user` says which trials belong together,
            and `training_seed` which of a method's networks was scored.
        reference: the method from which each gets its `difference`.
    """
    rows = []
    # The constant key leaves one group where there is no other.
    for _, methods in trials.groupby([np.zeros(len(trials)), *point], sort=False, dropna=False):
        for _, own in methods.groupby("method", sort=False):
            scored = own.drop(columns=["user", "training_seed"], errors="ignore")
            seeds = _seeds(own).nunique()
            row = {name: _mean(column) for name, column in scored.items()} | {"trials": len(own) // seeds}
            users = own.user.iloc[: len(own) // seeds] if "user" in own else None
            if "training_seed" in own:
                row["seeds"] = seeds
            if score is not None:
                row |= summarise(_by_seed(own, score), users, score)
                if len(others := methods[methods.method == reference]):
                    row |= {"reference": reference} | difference(_by_seed(own, score), _by_seed(others, score), users)
            rows.append(pd.Series(row, name=own.index[0], dtype=object))
    return pd.DataFrame(rows).sort_index().reset_index(drop=True).infer_objects()


def _seeds(trials: pd.DataFrame) -> pd.Series:
    """Of each trial's network, or −1 for a method without any."""
    return trials.reindex(columns=["training_seed"]).training_seed.fillna(-1)


def _by_seed(trials: pd.DataFrame, score: str) -> pd.DataFrame:
    return pd.DataFrame({seed: own.to_numpy(float) for seed, own in trials[score].groupby(_seeds(trials).to_numpy())})


def _mean(column: pd.Series) -> object:
    """A setting or a text is the same in every trial, and stays exactly that."""
    varies = pd.api.types.is_numeric_dtype(column) and column.nunique(dropna=False) > 1
    return column.mean() if varies else column.iloc[0]
