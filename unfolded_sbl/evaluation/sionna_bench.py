"""NVIDIA's Sionna Bench: NMSE beside the leaderboard's entries, and the block error rate that follows from it."""

import math
import time
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from tqdm import tqdm

from .._base.config import as_list
from .._base.errors import InputError
from ..channels.seeded_sionna import seeded_sionna
from ..channels.source import seeded
from ..io.runs import cached_result, digest
from ..reports.rows import Row, group, read_rows
from ..reports.style import plotted_name, styles
from .methods import Method
from .scenario import Scenario

LEADERBOARD = Path(__file__).with_name("sionna_bench.csv")  # the entries of NVlabs/sionna-bench on 2026-11-11
_SLOTS, _DECODED = 4, 4  # at a time; and one such batch in so many is decoded, which is the slow part
LS, PERFECT = "Sionna's LS", "perfect knowledge"
PILOTS_ALONE = "pilots alone"  # ends the label of a method that does not read the data symbols


def run(scenario: Scenario, methods: list[Method], folder: Path) -> tuple[list[Row], Figure]:
    """A row for each method at each Eb/N0, with `snr_db` as Eb/N0 and `trials` as slots.

    The published entries read the pilots alone, so each method has a row that does too.
    """
    check_needs(methods)
    ours = [(method, use_data) for method in methods for use_data in (False, True)]
    entries: list[tuple[Any, bool]] = [(LS, False), *ours, (PERFECT, False)]
    rows, jobs = [], [(*entry, level) for entry in entries for level in as_list(scenario.config["snr_db"])]
    for entry, use_data, level in tqdm(jobs, unit="point", desc=scenario.config["name"], smoothing=0):
        label, identity = (entry, None) if isinstance(entry, str) else (entry.label, entry.fingerprint())
        label += f", {PILOTS_ALONE}" if isinstance(entry, Method) and not use_data else ""
        path = folder / "points" / f"link-{digest([label, identity, level])}.json"
        scores = cached_result(path, identity, partial(_measure, scenario, entry, use_data, level))["row"]
        rows.append({"method": label, "snr_db": level, **scores})
    print(_table(rows))
    return rows, plot(rows)


def check_needs(methods: list[Method]) -> None:
    """Raise unless a link gives all that they need."""
    for method in methods:
        if lacking := set(method.needs) - {"noise level"}:
            raise InputError(f"{method.label} needs the {lacking.pop()}, which a Sionna link does not give")


def _measure(scenario: Scenario, entry: Method | str, use_data: bool, ebno_db: float) -> dict[str, Row]:
    """Every entry sees the same users, bits and noise, and every Eb/N0 the same users."""
    config, totals, wrong = scenario.config, torch.zeros(4, dtype=torch.float64), []
    with seeded_sionna(seeded(config["seed"], "sionna bench")) as phy, torch.no_grad():
        from ..sionna import ChannelEstimator
        from ..sionna.link import CARRIER, BenchLink

        link = BenchLink(config.get("speed_kmh", 3), str(scenario.device))
        estimator = phy.ofdm.LSChannelEstimator(link.grid, interpolation_type="lin", **link.where)
        if isinstance(entry, Method):
            model = entry.model(None, scenario)
            estimator = ChannelEstimator(link.grid, link.array, CARRIER, model, use_data=use_data, **link.where)
        batches = range(0, config["trials"], _SLOTS)
        for index in range(0, len(batches), _DECODED if entry == PERFECT else 1):
            phy.config.seed = int(torch.randint(2**31, (), generator=seeded(config["seed"], "slots", index)))
            slots = link.send(min(_SLOTS, config["trials"] - batches[index]), ebno_db)
            start = time.perf_counter()
            h_hat, err_var = (slots.h, 0 * slots.no) if entry == PERFECT else estimator(slots.y, slots.no)
            seconds = time.perf_counter() - start
            sums = [
                (h_hat - slots.h).abs().square().sum(),
                err_var.expand(h_hat.shape).sum(),
                slots.h.abs().square().sum(),
            ]
            totals += torch.tensor([*map(float, sums), seconds])
            if index % _DECODED == 0:
                wrong += link.block_errors(slots, h_hat, err_var).tolist()
    error, expected, power, seconds = totals.tolist()
    scores = {"nmse": error / power, "expected_nmse": expected / power, "bler": sum(wrong) / len(wrong)}
    sizes = {"codewords": len(wrong), "seconds_per_slot": seconds / config["trials"], "trials": config["trials"]}
    return {"row": scores | sizes}


def _table(rows: list[Row]) -> str:
    lines = [f"{'NMSE (BLER) at Eb/N0 =':30}" + "".join(f"{level:<19}" for (level,) in group(rows, ["snr_db"]))]
    for (method,), own in group(rows, ["method"]).items():
        lines.append(f"{method:30}" + "".join(f"{row['nmse']:.3g} ({row['bler']:.2g})".ljust(19) for row in own))
    return "\n".join(line.rstrip() for line in lines)


def plot(rows: list[Row]) -> Figure:
    """NMSE beside the leaderboard's entries, and the block error rate."""
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    errors, blocks = figure.subplots(1, 2)
    style = styles([row["method"] for row in rows])
    style |= {LS: styles(["ls"])["ls"], PERFECT: styles(["oracle"])["oracle"]}
    for (method,), own in group(sorted(rows, key=lambda row: row["snr_db"]), ["method"]).items():
        levels = [row["snr_db"] for row in own]
        blocks.plot(levels, [row["bler"] or math.nan for row in own], label=plotted_name(method), **style[method])
        if method != PERFECT:
            errors.plot(levels, [row["nmse"] for row in own], **style[method])
    for entry, marker in zip(read_rows(LEADERBOARD), "osD^v<", strict=True):
        label, look = f"published: {entry.pop('method')}", {"color": "0.45", "lw": 0.7, "mfc": "none", "ms": 5}
        errors.plot(list(map(int, entry)), list(entry.values()), label=label, marker=marker, **look)
    errors.set(ylabel="NMSE", title=f"Sionna Bench: NMSE over {rows[0]['trials']} slots")
    blocks.set(ylabel="block error rate", title=f"BLER of {rows[0]['codewords']} codewords")
    blocks.set_ylim(0.7 * min((row["bler"] for row in rows if row["bler"]), default=1 / rows[0]["codewords"]), 1.2)
    for axes in (errors, blocks):
        axes.set(xlabel="Eb/N0 (dB)", yscale="log")
        axes.grid(alpha=0.35)
    figure.legend(loc="outside right center", fontsize="small", frameon=False)
    return figure
