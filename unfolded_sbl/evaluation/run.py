"""From a resolved configuration to a table and figures."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from .._base.config import as_list
from .._base.errors import InputError, check_choice
from ..io.runs import claim
from ..model.estimate import Estimate
from ..reports.plots import plot
from ..reports.results import Figures, write_results
from ..reports.summary import decibels
from ..reports.views import View
from . import (
    codebooks,
    depth,
    directions,
    extrapolation,
    hardware,
    illustrations,
    measured,
    monte_carlo,
    packets,
    pusch,
    rivals,
    sionna_bench,
    site,
    sum_rate,
    throughput,
)
from .dataset import DatasetScenario
from .methods import Method
from .metrics import metric_names, scores
from .scenario import Scenario, settings
from .sweep import Config

_Run = Callable[[Config, list[Method], Path], pd.DataFrame]
#: For each kind of experiment, what makes its table and what makes the figures of that.
KINDS: dict[str, tuple[_Run, Callable[[pd.DataFrame, Config], Figures]]] = {
    "nmse": (monte_carlo.run, monte_carlo.figures),
    "rivals": (rivals.run, monte_carlo.figures),
    "measured": (measured.run, monte_carlo.figures),
    "depth": (depth.run, depth.figures),
    "leakage": (illustrations.leakage, illustrations.leakage_figure),
    "spectra": (illustrations.spectra, illustrations.spectra_figure),
    "hardware": (hardware.run, hardware.figures),
    "site": (site.run, site.figures),
    "directions": (directions.run, directions.figures),
    "packets": (packets.run, packets.figures),
    "sum_rate": (sum_rate.run, sum_rate.figures),
    "feedback": (codebooks.run, codebooks.figures),
    "extrapolation": (extrapolation.run, extrapolation.figures),
    "sionna_bench": (sionna_bench.run, sionna_bench.figures),
    "pusch": (pusch.run, pusch.figures),
    "throughput": (throughput.run, throughput.figures),
}
_OF_NMSE = ("nmse", "rivals", "measured")


def evaluate(config: Config, methods: list[Method], folder: Path) -> None:
    """Run the experiment, or finish what `folder` holds of it."""
    _check(config, methods)  # a bad value must not claim the folder
    claim(folder, settings(config), config)
    run, draw = KINDS[config["kind"]]
    table = run(config, methods, folder)
    figures = draw(table, config)
    if isinstance(views := figures.get("nmse"), list):
        _log_curves(views[0], folder / "tensorboard")
    write_results(folder, table, figures)


def _check(config: Config, methods: list[Method]) -> None:
    """Draw a trial at each value of the axes, and score the true channels of the first batch with each metric."""
    kind, names, whole = config["kind"], metric_names(config), Scenario(config)
    check_choice("kind", kind, KINDS)
    if (names or config["reference"]) and kind not in _OF_NMSE:
        raise InputError(f"kind={kind} has scores of its own, and takes no metrics and no reference")
    if len(set(map(str, methods))) < len(methods) and kind not in _OF_NMSE:
        raise InputError(f"kind={kind} does not average seeds; give the model.pt of one")
    if config["dataset"] and kind != "nmse":
        raise InputError(f"kind={kind} has data of its own, and takes no dataset")
    if config["reference"] is not None:
        check_choice("reference", config["reference"], [*dict.fromkeys(map(str, methods)), *config.get("trained", ())])
    first = config | {axis: as_list(config[axis])[0] for axis in ("pilots", "snr_db")}
    for axis in () if config["dataset"] else ("pilots", "snr_db"):
        for value in as_list(config[axis]):
            next(Scenario(first | {axis: value, "trials": 1}).measurements())
    if names and not config["dataset"] and config["trials"] % whole.users:
        raise InputError(f"trials={config['trials']} channels do not divide into groups of users={whole.users}")
    if names or config["dataset"]:
        batch: Any = next((DatasetScenario if config["dataset"] else Scenario)(first).measurements())
        scores(names, Estimate(batch.h), batch, whole.users)


def _log_curves(view: View, folder: Path) -> None:
    from torch.utils.tensorboard import SummaryWriter  # slow to load

    for stale in folder.glob("events.out.tfevents.*.curves"):  # a resumed run would draw each curve twice
        stale.unlink()
    with SummaryWriter(str(folder), filename_suffix=".curves") as writer:
        for panel, rows in view.split():
            fixed = "".join(f",{key}={value}" for key, value in panel.items())
            steps = rows[view.across].astype(float).fillna(0).round().astype(int)
            for name, step, level in zip(rows.curve, steps, decibels(rows.nmse), strict=True):
                writer.add_scalar(f"nmse_db_by_{view.across}{fixed}/{name}", level, step)
        writer.add_figure("nmse", plot([view]), close=False)
