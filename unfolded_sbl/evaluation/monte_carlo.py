"""NMSE and further metrics over a grid of operating points."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import pandas as pd

from .._base.config import as_list
from ..baselines.bound import Bound
from ..model.estimate import Estimate, nmse
from ..model.measurement import Measurement
from ..reports.operations import operation_count
from ..reports.results import Figures
from ..reports.summary import by_point, given_to, parameter_count
from ..reports.views import in_order, nmse_views
from . import metrics
from .dataset import DatasetScenario
from .matching import PATH_METRICS
from .methods import Method
from .published import published
from .scenario import AXES, Scenario
from .sweep import Config, crossed, sweep

_COUNTED = 4  # channels whose operations are counted: more would steady the mean, but counting is slow


def run(config: Config, methods: list[Method], folder: Path) -> pd.DataFrame:
    """A row for each method at each combination of `AXES`; or on a `dataset`, one for each method."""
    if config["dataset"]:
        config = config | {"pilots": None, "snr_db": None, "items": DatasetScenario(config).digest()}
    axes = {axis: config[axis] for axis in AXES}
    return summary(config, sweep(config, crossed(methods, **axes), measure, folder), AXES)


def measure(config: Config, method: Method) -> Iterator[dict[str, Any]]:
    """On simulated channels, or on the user's own data set."""
    return scores(DatasetScenario(config) if config["dataset"] else Scenario(config), method)


def scores(scenario: Scenario, method: Method) -> Iterator[dict[str, Any]]:
    """Of each batch of trials."""
    model, names, done = method.model(scenario), metrics.metric_names(scenario.config), 0
    described: dict[str, Any] = {"parameters": parameter_count(model), "takes_grid": method.takes_grid}
    if method.seed is not None:
        described["training_seed"] = method.seed
    for batch in scenario.measurements("uplink" in method.needs):
        assert batch.h is not None
        if not done and "operations" in as_list(scenario.config["metrics"]):
            calls = [partial(method.estimate, model, batch[index]) for index in range(min(_COUNTED, len(batch)))]
            described["operations"] = fmean(map(operation_count, calls))
        estimate, seconds = method.timed(model, batch)
        yield {
            **scenario.columns(batch),
            "user": scenario.users_of(range(done, done := done + len(batch))),
            "nmse": _errors(estimate, batch),
            "energy": batch.h.flatten(1).norm(dim=1).double().square(),
            "expected_nmse": estimate.expected_nmse,
            "beamforming_gain": metrics.beamforming_gain(estimate.channel, batch.h),
            "seconds_per_channel": seconds / len(batch),
            "needs": given_to(model, batch) or None,
            **described,
            **metrics.scores(names, estimate, batch, scenario.users),
        }


def _errors(estimate: Estimate, batch: Measurement) -> Any:
    """A bound has no errors of its own, so its value stands in their place."""
    bound = estimate.expected_nmse if isinstance(estimate, Bound) else None
    return nmse(estimate.channel, batch.h) if bound is None else bound


def summary(config: Config, trials: pd.DataFrame, point: Sequence[str]) -> pd.DataFrame:
    """A row for each method at each `point`. `pooled_nmse` is the total error over the total energy."""
    table = by_point(trials.assign(pooled_nmse=trials.nmse * trials.energy), point, reference=config["reference"])
    table["pooled_nmse"] /= table.pop("energy")
    table[table.columns.intersection(PATH_METRICS)] **= 0.5
    asked = {name: table.get(name) for name in metrics.columns(config)}  # also one that no method has a value for
    return in_order(table.assign(figure=config["figure"], **asked))


def figures(table: pd.DataFrame, config: Config) -> Figures:
    """The main one has the name of the experiment's kind."""
    if config["overlay"]:
        table = table.assign(published=published(table))
    views = nmse_views(table, metrics.columns(config), ["set"] * ("set" in table))
    return {config["kind"]: views.pop("nmse")} | views
