"""Networks trained on the same batches for the same number of steps, beside other estimators, with their costs."""

from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from .._base.config import CONF, as_list, merge, read_yaml, targets
from .._base.errors import InputError, check_choice
from ..channels.source import seeded
from ..io.pilots import write_pilots
from ..registry.loading import Blueprint
from ..reports.operations import operation_count
from ..reports.rows import Row
from ..reports.summary import parameter_count
from . import monte_carlo
from .methods import Method
from .plots import plot_nmse
from .scenario import Scenario
from .table import format_table


def run(scenario: Scenario, methods: list[Method], folder: Path) -> tuple[list[Row], Figure]:
    """Trains each of `trained`, as its entry changes `training`. All share one X, as in the rivals' papers."""
    from ..training.run import train  # slow to load

    config, pilots = dict(scenario.config), scenario.single("pilots")
    if not config["pilot_file"]:
        config["pilot_file"] = str(folder / "pilots.npz")
        shape, generator = (pilots, scenario.array.antennas), seeded(config["seed"], "pilots")
        if not (folder / "pilots.npz").exists():
            write_pilots(folder / "pilots.npz", torch.randn(shape, dtype=torch.complex64, generator=generator))
    scenario, trained = Scenario(config), []
    for name, changes in config["trained"].items():
        if changes is not None:
            path = train(_training(config, name, changes), folder / name)
            trained.append(Method(name, config | {"models": {name: str(path)}, "trust": targets(changes)}))
    rows = monte_carlo.run(scenario, trained + methods, folder)
    costs = {method.label: _costs(scenario, method) for method in trained + methods}
    rows = [row | costs[row["method"]] for row in rows]
    print(format_table(rows))
    return rows, plot_nmse(rows, False)


def _training(config: dict[str, Any], name: str, changes: dict[str, Any]) -> dict[str, Any]:
    """The configuration of train.py, on the evaluation's scenario."""
    shared = [key for key in read_yaml(CONF / "_common.yaml") if key in config]
    own = {key: value for key, value in read_yaml(CONF / "train.yaml").items() if key != "defaults"}
    own |= {key: config[key] for key in (*shared, "array", "channel", "pilots")}
    own["model"] = {} if "_target_" in changes.get("model", {}) else Blueprint.find(name, pretrained=False).config
    own["trainer"] = read_yaml(CONF / "trainer" / "default.yaml")
    for key in (*config["training"], *changes):
        check_choice("key of a training", key, list(own))
    if config["ofdm"]["vary_pilots"]:
        raise InputError("kind=rivals has one X for all, so it does not take ofdm.vary_pilots")
    return merge(merge(own, config["training"]), changes)


def _costs(scenario: Scenario, method: Method) -> Row:
    model, levels = method.model(scenario.single("grid_points"), scenario), as_list(scenario.config["snr_db"])
    some = next(scenario.measurements(scenario.single("pilots"), levels[len(levels) // 2], "uplink" in method.needs, 4))
    operations = operation_count(lambda: [method.estimate(model, some[index]) for index in range(len(some))])
    return {"parameters": parameter_count(model), "operations": operations / len(some)}
