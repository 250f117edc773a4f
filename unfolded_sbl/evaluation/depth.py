"""NMSE against the number of layers."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from .._base.errors import InputError
from ..model.estimate import layer_errors
from ..reports.results import Figures
from ..reports.summary import by_point
from ..reports.views import View
from ..sbl import UnfoldedSBL
from .methods import Method
from .scenario import Scenario
from .sweep import Config, crossed, sweep

_TABULATED = (1, 2, 5, 10, 20, 50, 100)


def run(config: Config, methods: list[Method], folder: Path) -> pd.DataFrame:
    """What each stack would return if it were read out after each of its layers."""
    point = {axis: Scenario(config).single(axis) for axis in ("pilots", "snr_db")}
    return by_point(sweep(config, crossed(methods, **point), measure, folder), ["layers"])


def measure(config: Config, method: Method) -> Iterator[dict[str, Any]]:
    """Each batch's errors after each layer."""
    scenario, done = Scenario(config), 0
    if not isinstance(method.model(scenario), UnfoldedSBL):
        raise InputError(f"{method.label} has no layers to trace")
    for estimate, batch in method.estimates(scenario, trace=True):
        assert batch.h is not None
        users = scenario.users_of(range(done, done := done + len(batch)))
        for layer, errors in enumerate(layer_errors(estimate, batch.h).T, 1):
            yield {"antennas": batch.antennas, "layers": layer, "user": users, "nmse": errors}


def figures(table: pd.DataFrame, config: Config) -> Figures:
    """A curve for each method. The table has a few depths, with the last of each."""
    depths = [*_TABULATED, *table.groupby("method").layers.max()]
    return {"depth": [View(table, "nmse", "layers", scale="log", tabulated=depths)]}
