"""Block errors and throughput on the neural receiver's link, with one DMRS position and with two."""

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
from .pusch import needed_ebno
from .scenario import Scenario
from .sionna_bench import PERFECT, check_needs

_BATCH = 20  # slots are sent, decoded and saved so many at a time
_SLOT_SECONDS = 0.5e-3
_USERS = 2


class _Curve(NamedTuple):
    """`method` is None for perfect knowledge."""

    label: str
    method: Method | None
    mcs: int
    positions: int


def run(scenario: Scenario, methods: list[Method], folder: Path) -> tuple[list[Row], Figure]:
    """A row for each curve at each Eb/N0 of its scheme, with `trials` as slots. The detector is LMMSE."""
    check_needs(methods)
    config, rows = scenario.config, []
    check_count("resource_blocks", config.get("resource_blocks"), 273)
    curves = [(curve, levels) for mcs, levels in _schemes(config) for curve in _curves(config, methods, mcs)]
    for curve, levels in tqdm(curves, unit="curve", desc=config["name"], smoothing=0):
        scores = np.array([_slots(scenario, folder, curve, level) for level in levels])
        if curve.method is None:
            perfect, compared = scores[..., 0], curve.positions
        needed = needed_ebno(levels, scores[..., 0], perfect)
        if curve.positions != compared:
            needed |= dict.fromkeys(("gap_db", "gap_low", "gap_high"), "")
        for level, (lost, error, expected, power, noise, bits) in zip(levels, scores.mean(1).tolist(), strict=True):
            setting = {"method": curve.label, "mcs": curve.mcs, "positions": curve.positions, "snr_db": level}
            errors = {"bler": lost, "nmse": error / power, "expected_nmse": expected / power}
            rate = {"noise_db": 10 * math.log10(noise), "throughput_mbps": (1 - lost) * bits / _SLOT_SECONDS / 1e6}
            rows.append(setting | errors | rate | needed | {"blocks": _USERS * config["trials"]})
    print(_table(rows))
    return rows, plot(rows)


def _schemes(config: dict[str, Any]) -> list[tuple[int, list[float]]]:
    schemes = as_list(config["schemes"])
    if not all(isinstance(scheme, dict) and scheme.keys() == {"mcs", "ebno_db"} for scheme in schemes):
        raise InputError("schemes must be a list of entries such as {mcs: 14, ebno_db: [2, 4]}")
    return [(check_count("mcs", own["mcs"], 28, least=0), sorted(as_list(own["ebno_db"]))) for own in schemes]


def _curves(config: dict[str, Any], methods: list[Method], mcs: int) -> list[_Curve]:
    """Decoding is the slow part, so perfect knowledge is run only with the first number of positions."""
    counts = [check_count("positions", count, 4) for count in as_list(config["positions"])]
    ours = [_Curve(method.label, method, mcs, count) for count in counts for method in methods]
    return [_Curve(PERFECT, None, mcs, counts[0]), *ours]


def _slots(scenario: Scenario, folder: Path, curve: _Curve, ebno_db: float) -> list[list[float]]:
    identity, slots = None if curve.method is None else curve.method.fingerprint(), []
    for start in range(0, scenario.config["trials"], _BATCH):
        name = digest([curve.label, curve.mcs, curve.positions, identity, ebno_db, start])
        measure = partial(_measure, scenario, curve, ebno_db, start)
        slots += cached_result(folder / "points" / f"throughput-{name}.json", identity, measure)["slots"]
    return slots


def _measure(scenario: Scenario, curve: _Curve, ebno_db: float, start: int) -> dict[str, Any]:
    """For each slot: the share of blocks lost, the error, its forecast, the power, the noise, and the bits sent."""
    config = scenario.config
    with seeded_sionna(seeded(config["seed"], "throughput", start)), torch.no_grad():
        from ..sionna import ChannelEstimator
        from ..sionna.pusch import PuschLink

        link = PuschLink((0, 2), config["resource_blocks"], str(scenario.device), curve.mcs, curve.positions)
        slots = link.send(min(_BATCH, config["trials"] - start), ebno_db)
        h_hat, err_var = slots.h, torch.zeros_like(slots.h.real)
        if curve.method is not None:
            model = curve.method.model(None, scenario)
            estimator = ChannelEstimator(link.grid, model=model, **link.where)
            h_hat, err_var = estimator(slots.y, slots.no)
        lost = link.block_errors(slots, h_hat, err_var, k_best=False).float()
        powers = (lost, (h_hat - slots.h).abs().square(), err_var, slots.h.abs().square())
        by_slot = torch.stack([values.flatten(1).mean(1) for values in powers], dim=1).tolist()
    return {"slots": [[*scores, float(slots.no), slots.bits[0].numel()] for scores in by_slot]}


def _table(rows: list[Row]) -> str:
    lines = [f"{'MCS':5}{'DMRS':6}{'':32}dB for BLER 0.1, and over perfect knowledge (95%)"]
    for (mcs, positions, method), (first, *_) in group(rows, ["mcs", "positions", "method"]).items():
        line = f"{mcs:<5}{positions:<6}{method:32}"
        line += "not within these levels" if first["ebno_db"] == "" else f"{first['ebno_db']:.2f}"
        if method != PERFECT and "" not in (first["gap_db"], first["gap_low"]):
            line += f", {first['gap_db']:+.2f} ({first['gap_low']:+.2f} to {first['gap_high']:+.2f})"
        lines.append(line)
    return "\n".join(lines)


def plot(rows: list[Row]) -> Figure:
    """The throughput against the SNR, with a panel for each scheme."""
    schemes, style = group(rows, ["mcs"]), styles([row["method"] for row in rows])
    style[PERFECT] = styles(["oracle"])["oracle"]
    figure = Figure(figsize=(4.6 * max(2, len(schemes)), 4.8), layout="constrained")
    for axes, ((mcs,), of_scheme) in zip(
        figure.subplots(1, len(schemes), squeeze=False)[0], schemes.items(), strict=True
    ):
        for (positions, method), curve in group(of_scheme, ["positions", "method"]).items():
            label = f"{plotted_name(method)}: {positions} DMRS position{'s' * (positions > 1)}"
            look = style[method] | {"linestyle": "-" if positions == 1 else ":"}
            axes.plot(
                [-row["noise_db"] for row in curve], [row["throughput_mbps"] for row in curve], label=label, **look
            )
        axes.set(xlabel="SNR of one user (dB)", ylabel="throughput of both users (Mbit/s)")
        axes.set_title(f"MCS {mcs}, {of_scheme[0]['blocks']} blocks a point")
        axes.grid(alpha=0.35)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, fontsize="small", frameon=False
    )
    return figure
