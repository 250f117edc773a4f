"""Networks trained on the same batches for the same number of steps, beside other estimators, with their costs."""

from pathlib import Path
from typing import Any

import pandas as pd
import torch

from .._base.config import CONF, as_list, merge, read_yaml, targets
from .._base.errors import InputError, check_choice
from ..channels.source import seeded
from ..io.pilots import write_pilots
from ..registry.loading import Blueprint
from . import monte_carlo
from .methods import Method
from .scenario import Scenario
from .sweep import Config


def run(config: Config, methods: list[Method], folder: Path) -> pd.DataFrame:
    """Trains each of `trained`, as its entry changes `training`. All share one X, as in the rivals' papers."""
    from ..training.run import train  # slow to load

    scenario = Scenario(config)
    scenario.require("training", "trained")
    if config["ofdm"]["vary_pilots"]:
        raise InputError("kind=rivals has one X for all, so it does not take ofdm.vary_pilots")
    shape, generator = (scenario.single("pilots"), scenario.array.antennas), seeded(config["seed"], "pilots")
    if not config["pilot_file"]:
        config = config | {"pilot_file": str(folder / "pilots.npz")}
        if not (folder / "pilots.npz").exists():
            write_pilots(folder / "pilots.npz", torch.randn(shape, dtype=torch.complex64, generator=generator))
    trained = []
    for name, changes in config["trained"].items():
        if changes is not None:
            path = train(training_config(config, name, config["training"], changes), folder / name)
            trained.append(Method(name, config | {"models": {name: str(path)}, "trust": targets(changes)}))
    # A network's weights stand for its training, so a further one leaves the others' points as they are.
    scored = config | {"trained": None, "training": None, "metrics": [*as_list(config["metrics"]), "operations"]}
    return monte_carlo.run(scored, trained + methods, folder)


def training_config(
    config: dict[str, Any], name: str, common: dict[str, Any], changes: dict[str, Any]
) -> dict[str, Any]:
    """The configuration of train.py, for the model `name` on the evaluation's scenario, with two sets of changes."""
    shared = [key for key in read_yaml(CONF / "_common.yaml") if key in config]
    own = {key: value for key, value in read_yaml(CONF / "train.yaml").items() if key != "defaults"}
    own |= {key: config[key] for key in (*shared, "array", "channel", "pilots")}
    own["model"] = {} if "_target_" in changes.get("model", {}) else Blueprint.find(name, pretrained=False).config
    own["trainer"] = read_yaml(CONF / "trainer" / "default.yaml")
    for key in (*common, *changes):
        check_choice("key of a training", key, list(own))
    return merge(merge(own, common), changes)
