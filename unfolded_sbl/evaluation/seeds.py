"""Trainings that differ only in their seed, as one row. Their intervals are over the seeds, and not the channels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from .._base.errors import InputError
from ..reports.rows import Row, as_text
from ..reports.summary import decibels, difference

_OF_THE_TRIALS = ("errors", "users")
_AVERAGED = ("nmse", "nmse_median", "seconds_per_channel", "operations")


def with_trials(table: pd.DataFrame, trials: pd.DataFrame) -> pd.DataFrame:
    """Each row with the errors and the users of its own `trials`, which a paired difference needs."""
    keys = ["method", "antennas", "pilots"]
    return table.join(trials.groupby(keys).agg(errors=("nmse", list), users=("user", list)), on=keys)


def over_seeds(table: pd.DataFrame, point: list[str], curve: list[str], reference: Sequence[str]) -> pd.DataFrame:
    """A row for each `curve` at each `point`, with its difference from the curve that the `reference` words choose."""
    chosen = _chosen(table, curve, reference)
    rows = {}
    for _, all_curves in table.groupby(point, sort=False, dropna=False):
        theirs = all_curves[chosen[all_curves.index]]
        for _, own in all_curves.groupby(curve, sort=False, dropna=False):
            rows[own.index[0]] = _mean(own) | (_difference(own, theirs) if len(theirs) else {})
    return pd.DataFrame([rows[place] for place in sorted(rows)])


def _chosen(table: pd.DataFrame, curve: list[str], words: Sequence[str]) -> pd.Series:
    cells, chosen = table[curve].map(as_text), pd.Series(bool(words), table.index)
    for word in words:
        name, value = word.split("=", 1) if "=" in word else ("method", word)
        chosen &= cells[name].str.lower() == value.lower() if name in cells else False
    if words and len(cells[chosen].drop_duplicates()) != 1:
        choices = "; ".join(f"{name}={' or '.join(filter(None, own.unique()))}" for name, own in cells.items())
        raise InputError(f"--reference {' '.join(words)} must fit exactly one curve; choose by {choices}")
    return chosen


def _mean(rows: pd.DataFrame) -> Row:
    """The mean NMSE, and Student's 95% interval for its logarithm."""
    merged = rows.iloc[0].drop(["seed", *_OF_THE_TRIALS], errors="ignore").to_dict()
    merged |= rows[rows.columns.intersection(_AVERAGED)].mean().to_dict()
    if len(rows) > 1:
        factor = 10 ** (_margin(decibels(rows.nmse)) / 10)
        merged |= {"nmse_low": merged["nmse"] / factor, "nmse_high": merged["nmse"] * factor}
        merged["interval_over"] = f"{len(rows)} seeds"
    return merged | {"seeds": len(rows)}


def _difference(ours: pd.DataFrame, theirs: pd.DataFrame) -> Row:
    """Two single runs are paired by channel. Otherwise equal seeds are paired, and a single run stands for any seed."""
    if len(ours) == len(theirs) == 1:
        own, other = ours.iloc[0], theirs.iloc[0]
        return difference(own.errors, other.errors, own.users) | {"difference_over": own.interval_over}
    pairs = ours.merge(theirs, on="seed") if min(len(ours), len(theirs)) > 1 else ours.merge(theirs, how="cross")
    level, margin = decibels(ours.nmse.mean() / theirs.nmse.mean()), _margin(decibels(pairs.nmse_x / pairs.nmse_y))
    ends = {"difference_low": level - margin, "difference_high": level + margin}
    return {"difference_db": level, **ends, "difference_over": f"{len(pairs)} seeds"}


def _margin(values: np.ndarray) -> float:
    """Half of Student's 95% interval for their mean."""
    return stdtrit(len(values) - 1, 0.975) * pd.Series(values).sem()
