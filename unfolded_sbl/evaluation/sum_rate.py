"""The whole loop of FDD: pilots, an estimate at each user, its report in a few bits, and a precoder for all users."""

import math
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from jaxtyping import Complex
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from .._base.config import as_list, switched_on
from .._base.errors import InputError
from ..channels.source import seeded
from ..feedback import PathReport, precode, sector_pilots, sgcs, sum_rate
from ..feedback.vectors import unit_norm
from ..io.runs import cached_result, digest
from ..reports.rows import Row, group, read_rows
from ..reports.style import published_name, styles
from .methods import Method
from .scenario import Scenario

#: From the result files of Sohrabi, Attiah and Yu (foadsohrabi/DL-DSC-FDD-Massive-MIMO).
PUBLISHED = Path(__file__).with_name("sohrabi.csv")
PERFECT = "perfect knowledge"
_PILOT_SEED = 0  # the pilots are part of the design, so they do not change with the seed of the channels

Groups = Complex[Tensor, "draws users N"]


def run(scenario: Scenario, methods: list[Method], folder: Path) -> tuple[list[Row], Figure]:
    """A row for each method at each of `bits`, and rows without a report for it and for perfect knowledge."""
    config = scenario.config
    reports = _reports(scenario)
    precode(torch.ones(1, 1, 1), config["regularisation"])  # a bad value must fail before the estimates are made
    if config["sector_pilots"] and scenario.X is None:
        generator = seeded(_PILOT_SEED, "sector pilots")
        scenario.X = sector_pilots(scenario.array, scenario.single("pilots"), config["sector_deg"], generator)
    channels = cache(partial(_channels, scenario))
    published = _published(scenario)
    jobs = [(None, None), *((method, report) for method in methods for report in (None, *reports))]
    rows = []
    for method, report in tqdm(jobs, unit="point", desc=config["name"], smoothing=0):
        label = PERFECT if method is None else method.label
        fingerprint = None if method is None else method.fingerprint()
        bits = "" if report is None else report.bits
        key = [label, fingerprint, bits, config["regularisation"]]
        measure = partial(_measure, scenario, channels, method, report)
        scores = cached_result(folder / "points" / f"rate-{digest(key)}.json", fingerprint, measure)["scores"]
        setting = {"method": label, "users": scenario.users, "bits": bits}
        rows.append(setting | scores | {"published": published.get(bits, ""), "trials": config["trials"]})
    print(*map(_describe, rows), sep="\n")
    return rows, _plot(rows, scenario)


def _reports(scenario: Scenario) -> list[PathReport]:
    config = scenario.config
    if not {"bits", "regularisation", "sector_deg", "sector_pilots"} <= set(config):
        raise InputError("kind=sum_rate needs bits and further keys; start from experiment=sum_rate")
    if any(switched_on(config, group) for group in ("ofdm", "user_array", "motion")) or config["observations"] > 1:
        raise InputError("kind=sum_rate serves users with one antenna, on one frequency and at one time")
    return [PathReport(scenario.array, 1, bits, sector_deg=config["sector_deg"]) for bits in as_list(config["bits"])]


def _channels(scenario: Scenario, method: Method | None) -> tuple[Groups, Groups]:
    """What each user takes its channel to be, and what it is."""
    model = None if method is None else method.model(scenario.single("grid_points"), scenario)
    uplink = method is not None and "uplink" in method.needs
    count = scenario.config["trials"] * scenario.users
    estimates, truths = [], []
    for batch in scenario.measurements(scenario.single("pilots"), scenario.single("snr_db"), uplink, count):
        assert batch.h is not None
        truths.append(batch.h)
        estimates.append(batch.h if method is None or model is None else method.estimate(model, batch).channel)
    shape = (-1, scenario.users, scenario.array.antennas)
    return torch.cat(estimates).reshape(shape), torch.cat(truths).reshape(shape)


def _measure(
    scenario: Scenario,
    channels: Callable[[Method | None], tuple[Groups, Groups]],
    method: Method | None,
    report: PathReport | None,
) -> dict[str, Any]:
    config = scenario.config
    estimated, true = channels(method)
    directions = unit_norm(estimated, dim=2)
    if report is not None:
        # A user who has found nothing must still report some direction.
        directions = torch.where(directions.any(2, keepdim=True), directions, 1)
        directions = report.decode(report.encode(directions.flatten(0, 1)[..., None, None])).reshape(true.shape)
    # Data are sent at the power of a pilot, which is N.
    entry_noise = 10 ** (-scenario.single("snr_db") / 10)
    noise_variance = entry_noise if config["snr_reference"] == "entry" else entry_noise / scenario.array.antennas
    rates = sum_rate(true, precode(directions, config["regularisation"]), noise_variance).double()
    # The textbook precoders need each channel's norm too. They are given the estimate's, at no cost in bits.
    scaled = directions * torch.linalg.vector_norm(estimated, dim=2, keepdim=True)
    others = {
        "zero_forcing": precode(directions, 0),
        "pseudo_inverse": _at_unit_power(torch.linalg.pinv(scaled).mT),
        "matched_filter": _at_unit_power(scaled.conj()),
    }
    scores = {
        "sum_rate": float(rates.mean()),
        "sum_rate_margin": 1.96 * float(rates.std(correction=0)) / math.sqrt(len(rates)),
        **{name: float(sum_rate(true, beams, noise_variance).mean()) for name, beams in others.items()},
        "sgcs": float(sgcs(directions.flatten(0, 1), true.flatten(0, 1)).mean()),
    }
    return {"scores": scores}


def _at_unit_power(beams: Groups) -> Groups:
    return unit_norm(beams.flatten(1), dim=1).reshape(beams.shape)


def _published(scenario: Scenario) -> dict[Any, float]:
    """The published network's rate for each number of bits, if this is one of its settings."""
    config = scenario.config
    channel = config["channel"]
    link = {key: config[key] for key in ("pilots", "snr_db", "snr_reference")}
    same_link = link == {"pilots": 8, "snr_db": 10, "snr_reference": "entry"} and not switched_on(config, "hardware")
    same_array = config["array"]["_target_"].endswith(".ula") and config["array"]["spacing"] == 0.5
    lone_paths = channel["_target_"].endswith(".Clustered") and (channel["paths"], channel["spread_deg"]) == (1, 0)
    if not (same_link and same_array and scenario.array.antennas == 64 and lone_paths):
        return {}
    setting = (scenario.users, channel["clusters"], channel["sector_deg"])
    rows = group(read_rows(PUBLISHED), ["users", "paths", "sector_deg"]).get(setting, [])
    return {row["bits"]: row["sum_rate"] for row in rows}


def _describe(row: Row) -> str:
    report = f"{row['bits']} bits" if row["bits"] else "unquantised"
    published = f" (published network: {row['published']:.2f})" if row["published"] else ""
    return f"{row['method']}, {report}: {row['sum_rate']:.2f} ± {row['sum_rate_margin']:.2f} bit/s/Hz{published}"


def _plot(rows: list[Row], scenario: Scenario) -> Figure:
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    style: dict[str, Any] = styles([row["method"] for row in rows]) | {PERFECT: {"color": "black"}}
    reported = sorted((row for row in rows if row["bits"]), key=lambda row: row["bits"])
    for (label,), curve in group(reported, ["method"]).items():
        bits = [row["bits"] for row in curve]
        name = published_name(label)
        axes.plot(bits, [row["sum_rate"] for row in curve], label=f"{name}, path report", **style[label])
        plain = style[label] | {"linestyle": "--", "marker": "", "linewidth": 1}
        axes.plot(bits, [row["pseudo_inverse"] for row in curve], label="the same with the pseudo-inverse", **plain)
    if published := {row["bits"]: row["published"] for row in reported if row["published"]}:
        axes.plot(list(published), list(published.values()), "o-", color="0.45", mfc="white", label="published network")
    for row in rows:
        if not row["bits"]:
            label = f"{published_name(row['method'])}, unquantised"
            axes.axhline(row["sum_rate"], color=style[row["method"]]["color"], linestyle=":", label=label)
    sizes = f"N = {scenario.array.antennas}, T = {scenario.single('pilots')}, {scenario.users} users"
    axes.set(xlabel="bits for each user", ylabel="sum rate (bit/s/Hz)")
    axes.set_title(f"{sizes}, {scenario.config['trials']} draws", fontsize="medium")
    axes.grid(alpha=0.35)
    figure.legend(loc="outside lower center", ncols=2, fontsize="small", frameon=False)
    return figure
