"""NMSE against each kind of hardware error, without a site and with one that is learned from captures."""

import math
from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure
from tqdm import tqdm

from .._base.config import as_list
from .._base.errors import InputError, check_choice
from ..io.runs import cached_result, digest
from ..model.estimate import nmse
from ..registry.calibrating import calibrate
from ..reports.rows import Row, group
from ..reports.style import plotted_name, styles
from ..reports.summary import summarise
from ..sites.estimator import OnSite
from .methods import Method
from .scenario import Scenario

_LABELS = {
    "gain_db": "gain error (dB)",
    "phase_deg": "phase error (degrees)",
    "position": "position error (wavelengths)",
    "coupling": "coupling to the nearest element",
}


def run(scenario: Scenario, methods: list[Method], folder: Path) -> tuple[list[Row], Figure]:
    """One error at a time, at each of its levels in `errors`, on top of what `hardware` has."""
    config, rows = scenario.config, []
    if not config.get("errors") or "site_captures" not in config:
        raise InputError("kind=hardware needs errors and site_captures; start from experiment=hardware")
    for error in config["errors"]:
        check_choice("error", error, _LABELS)
    jobs = [
        (method, error, level)
        for method in methods
        for error in config["errors"]
        for level in as_list(config["errors"][error])
    ]
    for method, error, level in tqdm(jobs, unit="point", desc=config["name"], smoothing=0):
        hardware = {key: float(value) for key, value in (config["hardware"] | {error: level}).items()}
        path = folder / "points" / f"site-{digest([method.fingerprint(), hardware, config['site_captures']])}.json"
        impaired = Scenario(config | {"hardware": config["hardware"] | {error: level}})
        errors = cached_result(path, method.fingerprint(), partial(_measure, impaired, method))
        for site in ("without", "with"):
            rows.append(
                {"method": method.label, "site": site, "error": error, "level": level, **summarise(errors[site])}
            )
    for (error, label, site), own in group(rows, ["error", "method", "site"]).items():
        cells = ", ".join(f"{row['level']:g}: {10 * math.log10(row['nmse']):.1f}" for row in own)
        print(f"{label} {site} a site, NMSE in dB at {error} = {cells}")
    return rows, _plot(rows, scenario)


def _measure(scenario: Scenario, method: Method) -> dict[str, list[float]]:
    pilots, snr_db, grid_points = (scenario.single(key) for key in ("pilots", "snr_db", "grid_points"))
    model, captures = (
        method.model(grid_points, scenario),
        scenario.captures(pilots, snr_db, scenario.config["site_captures"]),
    )
    models = {"without": model, "with": OnSite(model, calibrate(captures, model).site)}
    batches = list(scenario.measurements(pilots, snr_db, uplink=False))
    return {
        site: torch.cat([nmse(method.estimate(estimator, batch).channel, batch.h) for batch in batches]).tolist()
        for site, estimator in models.items()
    }


def _plot(rows: list[Row], scenario: Scenario) -> Figure:
    panels, style = group(rows, ["error"]), styles([row["method"] for row in rows])
    figure = Figure(figsize=(2.9 * len(panels) + 2.4, 3.7), layout="constrained")
    columns = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, ((error,), panel) in zip(columns, panels.items(), strict=True):
        for (method, site), own in group(panel, ["method", "site"]).items():
            look = style[method] | ({} if site == "with" else {"linestyle": ":", "mfc": "none"})
            label = f"{plotted_name(method)}, {site} a site" if axes is columns[0] else None
            axes.plot([f"{row['level']:g}" for row in own], [row["nmse"] for row in own], label=label, **look)
        axes.set(xlabel=_LABELS[error], yscale="log")
        axes.grid(alpha=0.35)
    config = scenario.config
    columns[0].set_ylabel("NMSE")
    sizes = f"N = {scenario.array.antennas}, T = {scenario.single('pilots')}, SNR = {scenario.single('snr_db')} dB"
    figure.suptitle(f"{sizes}, {config['site_captures']} captures, {config['trials']} trials", fontsize="medium")
    figure.legend(loc="outside right center", fontsize="small", frameon=False)
    return figure
