"""Networks trained on the same batches for the same number of steps, beside other estimators, with their costs."""

import math
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch.utils._python_dispatch import TorchDispatchMode

from ..base.config import CONF, as_list, merge, read_yaml, targets
from ..base.errors import InputError, check_choice
from ..channels.source import seeded
from ..estimators.loading import Blueprint
from ..files.pilots import write_pilots
from . import monte_carlo
from .methods import Method
from .metrics import parameter_count
from .plots import plot_nmse
from .scenario import Scenario
from .table import Row, format_table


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
    with _Operations() as counted:
        for index in range(len(some)):
            method.estimate(model, some[index])
    return {"parameters": parameter_count(model), "operations": counted.total / len(some)}


class _Operations(TorchDispatchMode):
    """Real additions and multiplications in matrix products and factorisations, by the textbook counts."""

    def __init__(self) -> None:
        super().__init__()
        self.total = 0.0

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        with self:
            if (parts := function.decompose(*arguments, **options or {})) is not NotImplemented:
                return parts
        result, name = function(*arguments, **options or {}), function.overloadpacket.__name__.lstrip("_")
        if name in ("mm", "bmm", "addmm", "baddbmm", "mv"):
            terms = result.numel() * arguments[name.endswith(("addmm", "addbmm"))].shape[-1]
        elif name in _CUBIC:
            matrix, (cubed, by_column) = arguments[0], _CUBIC[name]
            terms = min(matrix.shape[-2:]) * (cubed * matrix.numel() + (by_column and by_column * arguments[1].numel()))
        else:
            return result
        self.total += math.ceil(terms) * (8 if arguments[0].is_complex() else 2)
        return result


#: Terms for each entry of the matrix, and of the right-hand side, over the matrix's size.
_CUBIC = {
    "linalg_cholesky_ex": (1 / 6, 0),
    "linalg_solve_triangular": (0, 0.5),
    "linalg_solve_ex": (1 / 3, 1),
    "linalg_inv_ex": (1, 0),
    "linalg_pinv": (7, 0),
    "linalg_svd": (7, 0),
    "linalg_eigh": (4.5, 0),
}
