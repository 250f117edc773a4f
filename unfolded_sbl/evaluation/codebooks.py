"""SGCS against the bits of a report, for 3GPP's codebooks and ours, from true channels and from estimates."""

import math
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from jaxtyping import Complex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor
from tqdm import tqdm

from .._base.config import as_list, switched_on
from .._base.errors import InputError, check_count
from ..feedback import ETypeII, PathReport, TypeI, sgcs
from ..feedback.report import Report
from ..io.runs import cached_result, digest
from ..reports.rows import Row, group
from ..reports.style import published_name
from .methods import Method
from .scenario import Scenario, settings

PERFECT = "perfect knowledge"
_LOOKS: dict[str, dict[str, Any]] = {
    "Type I": {"color": "#009E73", "marker": "D", "linestyle": ""},
    "eType II": {"color": "#0072B2", "marker": "s", "linestyle": ""},
    "PathReport": {"color": "#D55E00", "marker": "o", "linestyle": "-"},
    "unquantised": {"color": "black", "marker": "", "linestyle": ":"},
}

Subbands = Complex[Tensor, "B N U subbands"]


def run(scenario: Scenario, methods: list[Method], folder: Path) -> tuple[list[Row], Figure]:
    """A row for each of `channels`, each method or perfect knowledge, and each report."""
    config = scenario.config
    reports = _reports(scenario)
    scenes = {name: Scenario(config | {"channel": source}) for name, source in config["channels"].items() if source}
    if not scenes:
        raise InputError("channels names no source")
    channels = cache(_channels)
    jobs = [(name, method, entry) for name in scenes for method in (None, *methods) for entry in reports]
    rows = []
    for name, method, (description, report) in tqdm(jobs, unit="point", desc=config["name"], smoothing=0):
        label = PERFECT if method is None else method.label
        fingerprint = None if method is None else method.fingerprint()
        key = [settings(scenes[name].config), label, fingerprint, description, config["subbands"]]
        measure = partial(_measure, partial(channels, scenes[name], method), report)
        scores = cached_result(folder / "points" / f"report-{digest(key)}.json", fingerprint, measure)["scores"]
        rows.append({"channel": name, "method": label, **description, **scores, "trials": config["trials"]})
    for (name, label), panel in group(rows, ["channel", "method"]).items():
        print(f"SGCS on {name} from {label}, at so many bits")
        for (kind,), curve in group(panel, ["report"]).items():
            print(f"  {kind:12}" + "  ".join(f"{row['bits']}: {row['sgcs']:.3f}".lstrip(": ") for row in curve))
    return rows, _plot(rows)


def _reports(scenario: Scenario) -> list[tuple[Row, Report | None]]:
    """Each with the columns that describe it."""
    config = scenario.config
    if scenario.ofdm is None or not {"channels", "subbands", "bits", "combinations"} <= set(config):
        raise InputError("kind=feedback needs ofdm, channels and further keys; start from experiment=feedback")
    if switched_on(config, "motion") or config["observations"] > 1:
        raise InputError("kind=feedback reports one observation, at one time")
    array = scenario.array
    subbands = check_count("subbands", config["subbands"], scenario.ofdm.subcarriers)
    if scenario.ofdm.subcarriers % subbands:
        raise InputError(f"{scenario.ofdm.subcarriers} subcarriers do not divide into {subbands} subbands")
    reports: list[tuple[str, Any, Report | None]] = [("unquantised", "", None), ("Type I", "", TypeI(array, subbands))]
    reports += [("eType II", number, ETypeII(array, subbands, number)) for number in as_list(config["combinations"])]
    reports += [("PathReport", "", PathReport(array, subbands, bits)) for bits in as_list(config["bits"])]
    return [
        ({"report": kind, "combination": number, "bits": "" if report is None else report.bits}, report)
        for kind, number, report in reports
    ]


def _channels(scenario: Scenario, method: Method | None) -> tuple[Subbands, Subbands]:
    """What the user takes its channel to be, and what it is, as means over the subcarriers of each subband."""

    def by_subband(h: Tensor) -> Subbands:
        subbands = scenario.config["subbands"]
        return h.reshape(*h.shape[:2], -1, subbands, h.shape[-1] // subbands).mean(4)

    model = None if method is None else method.model(scenario.single("grid_points"), scenario)
    uplink = method is not None and "uplink" in method.needs
    estimates, truths = [], []
    for batch in scenario.measurements(scenario.single("pilots"), scenario.single("snr_db"), uplink):
        assert batch.h is not None
        estimated = batch.h if method is None or model is None else method.estimate(model, batch).channel
        estimates.append(by_subband(estimated))
        truths.append(by_subband(batch.h))
    return torch.cat(estimates), torch.cat(truths)


def _measure(channels: Callable[[], tuple[Subbands, Subbands]], report: Report | None) -> dict[str, Any]:
    estimated, true = channels()
    if report is not None:
        # A user who has found nothing must still report some direction.
        found = estimated.flatten(1).any(1)[:, None, None, None]
        estimated = report.decode(report.encode(torch.where(found, estimated, 1)))
    similarity = sgcs(estimated, true)
    margin = 1.96 * float(similarity.std(correction=0)) / math.sqrt(len(similarity))
    return {"scores": {"sgcs": float(similarity.mean()), "sgcs_margin": margin}}


def _plot(rows: list[Row]) -> Figure:
    columns = len(group(rows, ["channel"]))
    lines = len(group(rows, ["method"]))
    figure = Figure(figsize=(3.2 * columns + 0.4, 2.4 * lines + 0.5), layout="constrained")
    grid = figure.subplots(lines, columns, sharex=True, sharey="row", squeeze=False)
    for axes, ((name, label), panel) in zip(grid.T.flat, group(rows, ["channel", "method"]).items(), strict=True):
        for (kind,), curve in group(panel, ["report"]).items():
            if kind == "unquantised":
                axes.axhline(curve[0]["sgcs"], **_LOOKS[kind])
            else:
                curve = sorted(curve, key=lambda row: row["bits"])
                axes.plot([row["bits"] for row in curve], [row["sgcs"] for row in curve], ms=4, **_LOOKS[kind])
        axes.set_title(f"{name}, {published_name(label)}", fontsize="medium")
        axes.grid(alpha=0.35)
    for axes in grid[-1]:
        axes.set_xlabel("bits in a report")
    for axes in grid[:, 0]:
        axes.set_ylabel("SGCS")
    handles = [Line2D([], [], label=kind, ms=4, **look) for kind, look in _LOOKS.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, fontsize="small", frameon=False)
    return figure
