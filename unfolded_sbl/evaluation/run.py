"""From a resolved configuration to a table and plots."""

import math
from pathlib import Path
from typing import Any

from ..base.config import as_list
from ..base.errors import check_choice
from ..drawing.style import save
from ..files.runs import check_folder, claim
from . import depth, hardware, illustrations, measured, monte_carlo, pusch, sionna_bench
from .methods import Method
from .plots import plot_nmse
from .scenario import Scenario, settings
from .table import Row, format_table, group, varying, write_rows

_ILLUSTRATIONS = {"leakage": illustrations.leakage, "spectra": illustrations.spectra, "depth": depth.by_layer}
_RESUMABLE = {"sionna_bench": sionna_bench.run, "pusch": pusch.run, "measured": measured.run, "hardware": hardware.run}


def evaluate(config: dict[str, Any], methods: list[Method], folder: Path) -> None:
    """Run the experiment, or finish what `folder` holds of it."""
    check_choice("kind", config["kind"], ("nmse", *_RESUMABLE, *_ILLUSTRATIONS))
    scenario, uplink = Scenario(config), any("uplink" in method.needs for method in methods)
    counts, levels = as_list(config["pilots"]), as_list(config["snr_db"])
    for pilots, snr_db in [(count, levels[0]) for count in counts] + [(counts[0], level) for level in levels[1:]]:
        next(scenario.measurements(pilots, snr_db, uplink, trials=1))  # a bad value must not claim the folder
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
    save(figure, folder / config["kind"])
    print(f"\nWrote results.csv, {config['kind']}.pdf and config.yaml in {folder}")
    print(f"The plot is {folder / config['kind']}.png")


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
