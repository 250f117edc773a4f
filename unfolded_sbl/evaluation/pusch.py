"""The link of NVIDIA's neural receiver: block error rates, and how far each estimator is from perfect knowledge."""

import math
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

from .._base.config import as_list
from .._base.errors import InputError, check_count
from ..channels.seeded_sionna import seeded_sionna
from ..channels.source import seeded
from ..io.runs import cached_result, digest
from ..reports.rows import Row, group
from ..reports.style import plotted_name, styles
from .methods import Method
from .scenario import Scenario
from .sionna_bench import LS, PERFECT, check_needs

#: From the result files of NVlabs/neural_rx: BLER at 1 dB, and Eb/N0 at BLER 0.1.
PUBLISHED = {
    "perfect knowledge, K-best": (0.284, 1.72),
    "large neural receiver": (0.443, 2.27),
    "LMMSE, K-best": (0.526, 2.43),
    "real-time neural receiver": (0.665, 2.95),
    "LS, LMMSE detector": (0.928, 4.19),
}
_TARGET = 0.1
_SAVED = 8  # slots are saved so many at a time


class _Curve(NamedTuple):
    label: str
    entry: Method | str
    ports: list[int]


def run(scenario: Scenario, methods: list[Method], folder: Path) -> tuple[list[Row], Figure]:
    """A row for each curve at each Eb/N0, with `snr_db` as Eb/N0 and `trials` as slots."""
    check_needs(methods)
    config, rows = scenario.config, []
    levels, curves = sorted(as_list(config["snr_db"])), _curves(config, methods)
    starts, found = range(0, config["trials"], _SAVED), dict[tuple[str, float], list[list[float]]]()
    jobs = [(start, curve, level) for start in starts for curve in curves for level in levels]
    for start, curve, level in tqdm(jobs, unit="batch", desc=config["name"], smoothing=0):
        identity = None if isinstance(curve.entry, str) else curve.entry.fingerprint()
        path = folder / "points" / f"pusch-{digest([curve.label, identity, level, start])}.json"
        slots = cached_result(path, identity, partial(_measure, scenario, curve, level, start))["slots"]
        found.setdefault((curve.label, level), []).extend(slots)
    scores = {curve.label: np.array([found[curve.label, level] for level in levels]) for curve in curves}
    for label, own in scores.items():
        needed = needed_ebno(levels, own[..., 0], scores[PERFECT][..., 0])
        for level, (lost, error, expected, power) in zip(levels, own.mean(1).tolist(), strict=True):
            errors = {"bler": lost, "nmse": error / power, "expected_nmse": expected / power}
            rows.append({"method": label, "snr_db": level, **errors, **needed, "blocks": 2 * config["trials"]})
    print(_table(rows))
    return rows, plot(rows)


def _curves(config: dict[str, Any], methods: list[Method]) -> list[_Curve]:
    """The data lie on the same resource elements whatever the ports, so perfect knowledge is run once."""
    check_count("resource_blocks", config.get("resource_blocks"), 273)
    pairs = as_list(config["ports"])
    pairs = pairs if pairs and isinstance(pairs[0], list) else [pairs]
    if any(len(set(pair)) != len(pair) or len(pair) != 2 or not set(pair) <= {0, 1, 2, 3} for pair in pairs):
        raise InputError(f"ports must be pairs of different DMRS ports from 0 to 3, not {config['ports']}")
    ours = [_Curve(f"{own.label}, ports {pair[0]} and {pair[1]}", own, pair) for own in methods for pair in pairs]
    return [_Curve(PERFECT, PERFECT, pairs[0]), *ours, _Curve(f"{LS}, LMMSE detector", LS, pairs[0])]


def _measure(scenario: Scenario, curve: _Curve, ebno_db: float, start: int) -> dict[str, Any]:
    """For each slot: the share of blocks lost, the error, its forecast and the power. All see the same slots."""
    config, entry, scores = scenario.config, curve.entry, []
    with seeded_sionna(seeded(config["seed"], "pusch", start)), torch.no_grad():
        from ..sionna import ChannelEstimator
        from ..sionna.pusch import PuschLink

        link = PuschLink(curve.ports, config["resource_blocks"], str(scenario.device))
        estimator = link.least_squares
        if isinstance(entry, Method):
            estimator = ChannelEstimator(link.grid, model=entry.model(None, scenario), **link.where)
    for index in range(start, min(start + _SAVED, config["trials"])):
        with seeded_sionna(seeded(config["seed"], "slot", index)), torch.no_grad():
            slot = link.send(1, ebno_db)
            h_hat, err_var = (slot.h, 0 * slot.no) if entry == PERFECT else estimator(slot.y, slot.no)
            lost = link.block_errors(slot, h_hat, err_var, k_best=entry != LS).float()
            scores.append(
                [float(own.mean()) for own in (lost, (h_hat - slot.h).abs() ** 2, err_var, slot.h.abs() ** 2)]
            )
    return {"slots": scores}


def _crossing(levels: list[float], rates: np.ndarray) -> float:
    """Where the curve passes the target, taken as straight in ln BLER between the levels; NaN if it does not."""
    for index in range(len(levels) - 1):
        if rates[index] >= _TARGET > rates[index + 1] > 0:
            share = math.log(rates[index] / _TARGET) / math.log(rates[index] / rates[index + 1])
            return levels[index] + share * (levels[index + 1] - levels[index])
    return math.nan


def needed_ebno(levels: list[float], lost: np.ndarray, perfect: np.ndarray) -> Row:
    """Eb/N0 at the target, and its gap to perfect knowledge with a 95% interval, from resampling the slots."""

    def gap(slots: np.ndarray | slice) -> float:
        return _crossing(levels, lost[:, slots].mean(1)) - _crossing(levels, perfect[:, slots].mean(1))

    count = lost.shape[1]
    gaps = np.array([gap(slots) for slots in np.random.default_rng(0).integers(count, size=(1000, count))])
    low, high = np.nanquantile(gaps, [0.025, 0.975]) if np.isfinite(gaps).mean() > 0.8 else (math.nan, math.nan)
    values = {"ebno_db": _crossing(levels, lost.mean(1)), "gap_db": gap(slice(None)), "gap_low": low, "gap_high": high}
    return {name: "" if math.isnan(value) else float(value) for name, value in values.items()}


def _table(rows: list[Row]) -> str:
    levels = "".join(f"{level:<8}" for (level,) in group(rows, ["snr_db"]))
    lines = [f"{'BLER at Eb/N0 =':36}{levels}dB for BLER {_TARGET}, and over perfect knowledge (95%)"]
    for (method,), own in group(rows, ["method"]).items():
        line, first = f"{method:36}" + "".join(f"{row['bler']:<8.3f}" for row in own), own[0]
        line += "not within these levels" if first["ebno_db"] == "" else f"{first['ebno_db']:.2f}"
        if method != PERFECT and "" not in (first["gap_db"], first["gap_low"]):
            line += f", {first['gap_db']:+.2f} ({first['gap_low']:+.2f} to {first['gap_high']:+.2f})"
        lines.append(line)
    return "\n".join(lines)


def plot(rows: list[Row]) -> Figure:
    """The block error rate, beside the published receivers'."""
    figure = Figure(figsize=(8.5, 4.2), layout="constrained")
    axes, style = figure.subplots(), styles([row["method"] for row in rows])
    for (method,), own in group(rows, ["method"]).items():
        look = style[method]
        if method == PERFECT:
            look = styles(["oracle"])["oracle"]
        elif method.startswith(LS):
            look = styles(["ls"])["ls"]
        axes.plot(
            [row["snr_db"] for row in own],
            [row["bler"] or math.nan for row in own],
            label=plotted_name(method),
            **look,
        )
    for (name, (rate, needed)), marker in zip(PUBLISHED.items(), "osD^v", strict=True):
        axes.plot([1, needed], [rate, _TARGET], marker + ":", label=f"published: {name}", c="0.5", lw=0.7, mfc="none")
    axes.set(xlabel="Eb/N0 (dB)", ylabel="block error rate", yscale="log", title=f"PUSCH, {rows[0]['blocks']} blocks")
    axes.grid(alpha=0.35)
    figure.legend(loc="outside right center", fontsize="small", frameon=False)
    return figure
