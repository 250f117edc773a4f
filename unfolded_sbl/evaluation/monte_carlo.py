"""NMSE over a grid of operating points, saved point by point."""

import itertools
import re
import statistics
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .._base.config import as_list
from .._base.errors import InputError
from ..baselines.bound import Bound
from ..io.runs import OtherSettingsError, cached_result, check_same, digest, read_record
from ..model.estimate import forecast, nmse
from ..reports.rows import Row
from ..reports.summary import summarise
from . import metrics
from .matching import MISSED, PATH_METRICS
from .methods import Method, leave_out
from .metrics import beamforming_gain, metric_names
from .scenario import AXES, Scenario


def check_stored(config: dict[str, Any], earlier: dict[str, Any], methods: list[Method], folder: Path) -> None:
    """Raise if `folder`, which last ran under the `earlier` configuration, holds points of another model.

    Where only the release has changed, a method's finished points still stand.
    """
    for method in methods:
        paths = [_path(folder, method, point, config) for point in _points(config)]
        same_request = method.by_name and earlier["models"].get(method.label) == config["models"].get(method.label)
        try:
            for path in filter(Path.exists, paths):
                check_same(read_record("point", path)["method"], method.fingerprint(), f"{method.label} in {folder}")
        except OtherSettingsError as error:
            if not (same_request and all(map(Path.exists, paths))):
                raise
            warnings.warn(f"these are another release's results: {error} to compute them anew", stacklevel=1)


def _points(config: dict[str, Any]) -> list[dict[str, Any]]:
    combinations = itertools.product(*(as_list(config[axis]) for axis in AXES))
    return [dict(zip(AXES, values, strict=True)) for values in combinations]


def run(scenario: Scenario, methods: list[Method], folder: Path) -> list[Row]:
    """One row for each method at each point. Points that `folder` already holds are read, not computed."""
    config, rows, left_out = scenario.config, [], set[str]()
    jobs = [(point, method, _path(folder, method, point, config)) for point in _points(config) for method in methods]
    with tqdm(jobs, unit="point", desc=config["name"], smoothing=0) as progress:
        for point, method, path in (job for job in progress if job[1].label not in left_out):
            progress.set_postfix_str(f"{method.label}, T={point['pilots']}, {point['snr_db']} dB")
            try:
                scores = cached_result(path, method.fingerprint(), partial(_measure, scenario, method, **point))
            except InputError as error:
                if path.exists() or len(left_out) == len(methods) - 1 or not leave_out(method, error):
                    raise
                left_out.add(method.label)
            else:
                rows.append(_row(scenario, method, point, scores))
    return sorted(rows, key=lambda row: [method.label for method in methods].index(row["method"]))


def _path(folder: Path, method: Method, point: dict[str, Any], config: dict[str, Any]) -> Path:
    """A method that has no use for the grid size is computed once for all of them."""
    key = [
        method.label,
        point["pilots"],
        point["snr_db"],
        method.grid_points(point["grid_points"]),
        *metric_names(config),
    ]
    return folder / "points" / f"{re.sub(r'[^A-Za-z0-9_]+', '_', method.label)[-40:]}-{digest(key)}.json"


def _measure(scenario: Scenario, method: Method, pilots: int, snr_db: float, grid_points: int | None) -> dict[str, Any]:
    model = method.model(grid_points, scenario)
    names = metric_names(scenario.config)
    scores: dict[str, Any] = {"nmse": [], "beamforming_gain": [], "expected_nmse": [], "seconds": 0.0}
    for measurement in scenario.measurements(pilots, snr_db, "uplink" in method.needs):
        assert measurement.h is not None
        start = time.perf_counter()
        estimate = method.estimate(model, measurement)
        scores["seconds"] += time.perf_counter() - start
        errors = forecast(estimate) if isinstance(estimate, Bound) else None
        scores["nmse"] += (nmse(estimate.channel, measurement.h) if errors is None else errors).tolist()
        for name, values in metrics.scores(names, estimate, measurement, scenario.users).items():
            scores.setdefault("metrics", {}).setdefault(name, []).extend(values)
        scores.setdefault("energy", []).extend(measurement.h.flatten(1).norm(dim=1).square().tolist())
        scores["beamforming_gain"] += beamforming_gain(estimate.channel, measurement.h).tolist()
        scores["expected_nmse"] += [] if (expected := forecast(estimate)) is None else expected.tolist()
    return scores


def _row(scenario: Scenario, method: Method, point: dict[str, Any], scores: dict[str, Any]) -> Row:
    own, names = scores.get("metrics", {}), list(map(metrics.column, metric_names(scenario.config)))
    names += [MISSED] * any(name in PATH_METRICS for name in names)
    return {
        "figure": scenario.config["figure"] or "",
        "method": method.label,
        **scenario.columns(),
        "snr_db": point["snr_db"],
        "pilots": point["pilots"],
        "grid_points": point["grid_points"] or "",
        **summarise(scores["nmse"]),
        "expected_nmse": statistics.fmean(scores["expected_nmse"]) if scores["expected_nmse"] else "",
        **({"pooled_nmse": statistics.fmean(scores["nmse"], scores["energy"])} if "energy" in scores else {}),
        "beamforming_gain": statistics.fmean(scores["beamforming_gain"]),
        "seconds_per_channel": scores["seconds"] / len(scores["nmse"]),
        "trials": len(scores["nmse"]),
        "needs": " + ".join(method.needs),
        **{
            name: statistics.fmean(own[name]) ** (0.5 if name in PATH_METRICS else 1) if name in own else ""
            for name in names
        },
    }
