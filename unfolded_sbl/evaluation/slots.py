"""What the experiments on Sionna's links share: the scores of a slot, and the Eb/N0 at which few blocks are lost."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._base.errors import InputError
from ..reports.summary import by_point, resampled
from .methods import Method

LS = "Sionna's LS"
_TARGET = 0.1  # block error rate
_LEAST_CROSSING = 0.8  # the share of resamples that must reach the target, for their interval to mean something


def check_needs(methods: list[Method]) -> None:
    """Raise unless a link gives all that they need."""
    for method in methods:
        if lacking := set(method.needs) - {"noise level"}:
            raise InputError(f"{method.label} needs the {lacking.pop()}, which a Sionna link does not give")


def slot_scores(slots: Any, estimator: Any, decode: Callable[..., Tensor] | None) -> dict[str, Any]:
    """Of each of `slots`. No `estimator` is perfect knowledge. `decode` says which blocks are lost."""
    start = time.process_time()
    h_hat, err_var = (slots.h, torch.zeros_like(slots.h.real)) if estimator is None else estimator(slots.y, slots.no)
    seconds = time.process_time() - start
    powers = {"error": (h_hat - slots.h).abs().square(), "expected": err_var, "energy": slots.h.abs().square()}
    scores: dict[str, Any] = {name: own.expand(h_hat.shape).flatten(1).mean(1) for name, own in powers.items()}
    lost = torch.zeros(len(h_hat), 0) if decode is None else decode(slots, h_hat, err_var).reshape(len(h_hat), -1)
    return scores | {"bler": lost.double().mean(1), "blocks": lost.shape[1], "seconds_per_slot": seconds / len(h_hat)}


def by_level(slots: pd.DataFrame, settings: Sequence[str] = ()) -> pd.DataFrame:
    """A row for each method, Eb/N0 and value of the `settings`. NMSE is the total error over the total energy."""
    table = by_point(slots.drop(columns="first_slot", errors="ignore"), [*settings, "snr_db"], score=None)
    energy, blocks = table.pop("energy"), (table.blocks * table.trials).round().astype(int)
    return table.assign(nmse=table.pop("error") / energy, expected_nmse=table.pop("expected") / energy, blocks=blocks)


def with_needed_ebno(slots: pd.DataFrame, perfect: pd.DataFrame) -> pd.DataFrame:
    """The `slots` of one curve with its `needed_ebno`, beside those of perfect knowledge, if it has any."""
    lost, floor = (np.array(own.groupby("snr_db").bler.agg(list).tolist()) for own in (slots, perfect))
    return slots.assign(**needed_ebno(sorted(set(slots.snr_db)), lost, floor if floor.size else np.nan * lost))


def needed_ebno(levels: list[float], lost: np.ndarray, perfect: np.ndarray) -> dict[str, float]:
    """Eb/N0 at the target, and its gap to perfect knowledge with a 95% interval, from resampling the slots.

    `lost` and `perfect` hold the share of blocks lost at each level in each slot. What is out of range is NaN.
    """

    def gap(chosen: Any) -> float:
        return _crossing(levels, lost[:, chosen].mean(1)) - _crossing(levels, perfect[:, chosen].mean(1))

    gaps = resampled(lambda chosen: np.apply_along_axis(gap, -1, chosen), lost.shape[1])
    low, high = np.nanquantile(gaps, [0.025, 0.975]) if np.isfinite(gaps).mean() > _LEAST_CROSSING else [np.nan] * 2
    return {"ebno_db": _crossing(levels, lost.mean(1)), "gap_db": gap(slice(None)), "gap_low": low, "gap_high": high}


def _crossing(levels: list[float], rates: np.ndarray) -> float:
    """Where the curve passes the target, taken as straight in ln BLER between the levels; NaN if it does not."""
    for index in range(len(levels) - 1):
        if rates[index] >= _TARGET > rates[index + 1] > 0:
            share = np.log(rates[index] / _TARGET) / np.log(rates[index] / rates[index + 1])
            return levels[index] + share * (levels[index + 1] - levels[index])
    return np.nan
