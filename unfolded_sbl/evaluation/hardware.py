"""NMSE against each kind of hardware error, without a site and with one that is learned from captures."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from .._base.errors import check_choice
from ..model.estimate import nmse
from ..registry.calibrating import calibrate
from ..reports.results import Figures
from ..reports.summary import by_point
from ..reports.views import View
from ..sites.estimator import OnSite
from .methods import Method
from .scenario import Scenario
from .sweep import Config, crossed, sweep

_ERRORS = ("gain_db", "phase_deg", "position", "coupling")


def run(config: Config, methods: list[Method], folder: Path) -> pd.DataFrame:
    """One error at a time, at each of its levels in `errors`, on top of what `hardware` has."""
    Scenario(config).require("errors", "site_captures")
    points = []
    for error, levels in config["errors"].items():
        check_choice("error", error, _ERRORS)
        points += crossed(methods, error=error, level=levels)
    return by_point(sweep(config, points, measure, folder), ["site", "error", "level"])


def measure(config: Config, method: Method) -> Iterator[dict[str, Any]]:
    """The same trials without the site and with it."""
    scenario = Scenario(config | {"hardware": config["hardware"] | {config["error"]: config["level"]}})
    model = method.model(scenario)
    site = calibrate(scenario.captures(config["site_captures"]), model).site
    point = {"antennas": scenario.array.antennas} | {axis: scenario.single(axis) for axis in ("pilots", "snr_db")}
    for name, estimator in (("without", model), ("with", OnSite(model, site))):
        errors = [nmse(method.estimate(estimator, batch).channel, batch.h) for batch in scenario.measurements()]
        yield point | {"site": name, "user": scenario.users_of(range(config["trials"])), "nmse": torch.cat(errors)}


def figures(table: pd.DataFrame, config: Config) -> Figures:
    """A panel for each error."""
    panels = {error: rows.rename(columns={"level": error}) for error, rows in table.groupby("error", sort=False)}
    views = [View(rows, "nmse", error, curves=("method", "site"), scale="steps") for error, rows in panels.items()]
    return {"hardware": views}
