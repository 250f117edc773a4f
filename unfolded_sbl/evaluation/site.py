"""NMSE against the pilots and against the number of captures, for a site and for what else can learn a place."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from .._base.config import CONF, as_list, merge, read_yaml
from .._base.errors import check_count
from ..model.estimate import nmse
from ..registry.calibrating import calibrate
from ..reports.results import Figures
from ..reports.summary import by_point
from ..reports.views import View
from ..sbl import UnfoldedSBL
from ..sites.estimator import OnSite
from .methods import Method
from .rivals import training_config
from .scenario import Scenario
from .sweep import Config, Point, crossed, sweep

_FINE_TUNED = "fine-tuned"


def run(config: Config, methods: list[Method], folder: Path) -> pd.DataFrame:
    """A site learns from noisy captures. The baselines that learn get the true channels of as many users."""
    Scenario(config).require("capture", "site_captures")
    counts = [check_count("site_captures", count) for count in as_list(config["site_captures"])]
    points: list[Point] = []
    for method in methods:
        if "training data" in method.needs:
            points += crossed([method], captures=counts)
        else:
            takes_a_site = isinstance(method.model(Scenario(config)), UnfoldedSBL)
            points += crossed([method], captures=[None, *counts * takes_a_site])
    if config.get("finetune") is not None:
        points += crossed([_fine_tuned(config, folder)], captures=None)
    # A point depends on its own count alone, so that further counts leave the stored ones as they are.
    trials = sweep(config | {"site_captures": None, "finetune": None}, points, measure, folder)
    return by_point(trials, ["site", "captures", "pilots"])


def _fine_tuned(config: Config, folder: Path) -> Method:
    """`recipe=finetune` on the true channels of all the users to train on, at the pilots and the SNR of the test."""
    from ..training.run import train  # slow to load

    recipe = {key: value for key, value in read_yaml(CONF / "recipe" / "finetune.yaml").items() if key != "defaults"}
    pilots = as_list(config["pilots"])
    recipe |= {
        "pilots": [min(pilots), max(pilots)],
        "snr_db": config["snr_db"],
        "known_noise": int(config["known_noise"]),
    }
    path = train(training_config(config, "learned_prior", recipe, config["finetune"]), folder / _FINE_TUNED)
    return Method(_FINE_TUNED, config | {"models": {_FINE_TUNED: str(path)}})


def measure(config: Config, method: Method) -> Iterator[dict[str, Any]]:
    """At each number of pilots, after learning once."""
    count, site = config["captures"], None
    config = config if count is None else config | {"training_channels": count}
    model = method.model(Scenario(config))
    if count is not None and "training data" not in method.needs:
        captures = Scenario(merge(config, config["capture"])).captures(count)
        model, site = OnSite(model, calibrate(captures, model).site), "with"
    for pilots in as_list(config["pilots"]):
        scenario = Scenario(config | {"pilots": pilots})
        errors = [nmse(method.estimate(model, batch).channel, batch.h) for batch in scenario.measurements()]
        point = {"antennas": scenario.array.antennas, "pilots": pilots, "snr_db": scenario.single("snr_db")}
        yield point | {"site": site, "user": scenario.users_of(range(config["trials"])), "nmse": torch.cat(errors)}


def figures(table: pd.DataFrame, config: Config) -> Figures:
    """One panel has the most captures, and the other the middle number of pilots."""
    curves, pilots = ("method", "site"), sorted(set(table.pilots))
    most = table[table.captures.isna() | (table.captures == table.captures.max())]
    middle = table[table.pilots == pilots[(len(pilots) - 1) // 2]]
    views = [View(most, "nmse", "pilots", curves=curves, scale="steps")]
    views += [View(middle, "nmse", "captures", ["pilots"], curves, scale="log")] * bool(table.captures.notna().any())
    return {"site": views}
