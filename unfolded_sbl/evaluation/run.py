"""From a resolved configuration to a table and plots."""

import math
from pathlib import Path
from typing import Any

from .._base.config import as_list
from .._base.errors import InputError, check_choice
from ..io.runs import check_folder, claim
from ..model.estimate import Estimate
from ..reports.latex import write_tex
from ..reports.rows import Row, group, varying, write_rows
from ..reports.style import save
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
    sum_rate,
    throughput,
)
from .methods import Method, leave_out
from .metrics import column, metric_names, scores
from .plots import plot_nmse
from .scenario import Scenario, settings
from .table import format_table

_ILLUSTRATIONS = {"leakage": illustrations.leakage, "spectra": illustrations.spectra, "depth": depth.by_layer}
_RESUMABLE = {
    "sionna_bench": sionna_bench.run,
    "pusch": pusch.run,
    "throughput": throughput.run,
    "measured": measured.run,
    "rivals": rivals.run,
    "hardware": hardware.run,
    "directions": directions.run,
    "packets": packets.run,
    "sum_rate": sum_rate.run,
    "feedback": codebooks.run,
    "extrapolation": extrapolation.run,
}


def evaluate(config: dict[str, Any], methods: list[Method], folder: Path) -> None:
    """Run the experiment, or finish what `folder` holds of it."""
    check_choice("kind", config["kind"], ("nmse", *_RESUMABLE, *_ILLUSTRATIONS))
    scenario, names = Scenario(config), metric_names(config)
    if names and config["kind"] not in ("nmse", "rivals", "measured"):
        raise InputError(f"kind={config['kind']} has scores of its own, and takes no metrics")
    counts, levels = as_list(config["pilots"]), as_list(config["snr_db"])
    for pilots, snr_db in [(count, levels[0]) for count in counts] + [(counts[0], level) for level in levels[1:]]:
        next(scenario.measurements(pilots, snr_db, False, trials=1))  # a bad value must not claim the folder
    if names:
        _try_metrics(names, scenario, counts[0], levels[0])
    methods = _served(scenario, methods, counts[0], levels[0])
    if (earlier := check_folder(folder, settings(config))) is not None:
        monte_carlo.check_stored(config, earlier, methods, folder)
    claim(folder, settings(config), config)
    if config["kind"] == "nmse":
        rows = monte_carlo.run(scenario, methods, folder)
        figure = plot_nmse(rows, config["overlay"])
        _log_curves(rows, figure, folder / "tensorboard")
        print(format_table(rows))
    elif config["kind"] in _RESUMABLE:
        rows, figure = _RESUMABLE[config["kind"]](scenario, methods, folder)
    else:
        rows, figure = _ILLUSTRATIONS[config["kind"]](scenario, methods)
    write_rows(folder / "results.csv", rows)
    write_tex(folder / "results.tex", rows, list(map(column, names)))
    save(figure, folder / config["kind"])
    for name in map(column, names):
        if scored := [row for row in rows if row[name] != ""]:
            save(plot_nmse(scored, False, metric=name), folder / name)
            print("\n" + format_table(scored, metric=name))
    print(f"\nWrote results.csv, results.tex, {config['kind']}.pdf and config.yaml in {folder}")
    print(f"The plot is {folder / config['kind']}.png")


def _try_metrics(names: list[str], scenario: Scenario, pilots: int, snr_db: float) -> None:
    """Score the true channels of the run's first batch, so that a metric that cannot work fails at once."""
    trials = scenario.config["trials"]
    if trials % scenario.users:
        raise InputError(f"trials={trials} channels do not divide into groups of users={scenario.users}")
    batch = next(scenario.measurements(pilots, snr_db, False))
    assert batch.h is not None
    scores(names, Estimate(batch.h), batch, scenario.users)


def _served(scenario: Scenario, methods: list[Method], pilots: int, snr_db: float) -> list[Method]:
    """Without the default methods that need an uplink, if the channels have none."""
    try:
        next(scenario.measurements(pilots, snr_db, any("uplink" in method.needs for method in methods), trials=1))
    except InputError as error:
        if not all(leave_out(method, error) for method in methods if "uplink" in method.needs):
            raise
        return [method for method in methods if "uplink" not in method.needs]
    return methods


def _log_curves(rows: list[Row], figure: Any, folder: Path) -> None:
    from torch.utils.tensorboard import SummaryWriter  # slow to load

    for stale in folder.glob("events.out.tfevents.*.curves"):  # a resumed run would draw each curve twice
        stale.unlink()
    across, *others = varying(rows)
    with SummaryWriter(str(folder), filename_suffix=".curves") as writer:
        for (method, *values), curve in group(rows, ["method", *others]).items():
            fixed = "".join(f",{key}={value}" for key, value in zip(others, values, strict=True))
            for row in curve:
                level = 10 * math.log10(max(row["nmse"], 1e-30))
                writer.add_scalar(f"nmse_db_by_{across}{fixed}/{method}", level, round(row[across] or 0))
        writer.add_figure("nmse", figure, close=False)
