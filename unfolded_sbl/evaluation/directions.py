"""The error in the directions of two sources, against SNR and against separation, beside the Cramér-Rao bound."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .._base.config import as_list
from .._base.errors import InputError
from .._base.inputs import as_positive
from ..arrays import steering
from ..baselines.subspace import Subspace
from ..channels.source import complex_normal, random_phases, seeded, uniform
from ..model.estimate import Estimate
from ..model.measurement import Measurement
from ..registry.finding import find_paths
from ..reports.results import Figures
from ..reports.summary import by_point
from ..reports.views import View
from .methods import Method
from .scenario import Scenario
from .sweep import Config, crossed, sweep

_BOUND = "crb"


@dataclass(frozen=True)
class _Trials:
    """Snapshots, the true sines in rising order, and the covariance of the sources under noise of unit variance."""

    measurement: Measurement
    sines: Float[Tensor, "B 2"]
    covariance: Complex[Tensor, "B 2 2"]


def run(config: Config, methods: list[Method], folder: Path) -> pd.DataFrame:
    """Each method is told that there are two sources for its error, and is not told for its count."""
    scenario = Scenario(config)
    scenario.require("sources")
    if scenario.array.dimensions != 1:
        raise InputError("kind=directions needs a linear array")
    sources = config["sources"]
    compared: list[Method | str] = [*methods, _BOUND]
    points = crossed(compared, sweep="snr_db", snr_db=config["snr_db"], separation=sources["separation"])
    points += crossed(compared, sweep="separation", snr_db=sources["snr_db"], separation=sources["separations"])
    table = by_point(sweep(config, points, measure, folder), ["sweep", "snr_db", "separation"], score=None)
    table.insert(4, "direction_rmse", table.pop("squared_error") ** 0.5)
    return table.assign(antennas=scenario.array.antennas)


def measure(config: Config, method: Method | str) -> Iterator[dict[str, Any]]:
    """Any method but those of subspaces is the start of `find_paths`."""
    scenario = Scenario(config)
    trials = _draw(scenario, config["snr_db"], as_positive("a separation", config["separation"]))
    if isinstance(method, str):
        yield {"squared_error": _bound(trials)}
    elif isinstance(model := method.model(scenario), Subspace):
        yield _of_subspace(type(model), as_list(config["sources"]["subarrays"]), trials)
    else:
        yield _of_found_paths(method.estimate(model, trials.measurement), trials)


def _draw(scenario: Scenario, snr_db: float, separation: float) -> _Trials:
    """The pair lies anywhere within 30° of broadside. The draws are the same at every point, so curves are smooth."""
    config, array = scenario.config, scenario.array
    generator, count = seeded(config["seed"], "evaluate"), config["trials"]
    positions = array.in_wavelengths()
    beamwidth = (array.antennas - 1) / array.antennas / float(positions.max() - positions.min())
    sines = uniform(-0.5, 0.5, (count, 1), generator).double() + torch.tensor([-0.5, 0.5]) * separation * beamwidth
    mixing = torch.diag_embed(random_phases((count, 2), generator).to(torch.complex128)) * 10 ** (snr_db / 20)
    if config["sources"]["coherent"]:
        mixing = mixing.sum(2, keepdim=True)
    signals = mixing @ complex_normal((count, mixing.shape[2], config["observations"]), generator).to(mixing)
    h = steering(positions, sines[..., None]).mT @ signals
    y = h + complex_normal(h.shape, generator)
    return _Trials(Measurement(y, None, array).to(scenario.device), sines, mixing @ mixing.mH)


def _bound(trials: _Trials) -> Float[Tensor, " B"]:
    """The stochastic Cramér-Rao bound of Stoica and Nehorai (1990), as a variance."""
    positions, sources = trials.measurement.geometry.in_wavelengths(), trials.covariance
    responses = steering(positions, trials.sines[..., None]).mT
    slopes = -2j * math.pi * positions * responses
    across = slopes.mH @ (slopes - responses @ torch.linalg.pinv(responses) @ slopes)
    covariance = responses @ sources @ responses.mH + torch.eye(len(positions))
    seen = sources @ responses.mH @ torch.linalg.solve(covariance, responses) @ sources
    information = 2 * trials.measurement.y.shape[2] * (across * seen.mT).real
    return torch.linalg.inv(information).diagonal(dim1=1, dim2=2).mean(1)


def _squared_errors(directions: Float[Tensor, "B 2 1"], trials: _Trials) -> Float[Tensor, " B"]:
    return (directions[..., 0].cpu().sort(1).values - trials.sines).square().mean(1)


def _of_found_paths(start: Estimate, trials: _Trials) -> dict[str, Any]:
    paths, counts = find_paths(trials.measurement, 2, start=start), find_paths(trials.measurement, start=start).count
    assert paths.directions is not None and paths.errors is not None and counts is not None
    sines, order = paths.directions[..., 0].cpu().sort(1)
    covered = (sines - trials.sines).abs() < 1.96 * paths.errors["directions"][..., 0].cpu().gather(1, order)
    shares = {"count_right": (counts == 2).double(), "coverage": covered.double().mean(1)}
    return {"squared_error": _squared_errors(paths.directions, trials), **shares}


def _of_subspace(kind: type[Subspace], choices: list[int], trials: _Trials) -> dict[str, Any]:
    """With the number of subarrays that gives the least error on these very trials."""
    measurement = trials.measurement
    errors = {count: _squared_errors(kind(2, count).double()(measurement).directions, trials) for count in choices}
    best = min(errors, key=lambda count: float(errors[count].mean()))
    scores = {"squared_error": errors[best], "subarrays": best}
    if 2 * measurement.y.shape[2] < measurement.antennas:  # too few to count by the eigenvalues
        return scores
    right = ((kind(None, count).double()(measurement).gains.any(2).sum(1) == 2).double() for count in choices)
    return scores | {"count_right": max(right, key=lambda shares: float(shares.mean()))}


def figures(table: pd.DataFrame, config: Config) -> Figures:
    """The error and the count, against the SNR and against the separation."""
    if "coverage" in table:
        table = table.assign(method=table.method.where(table.coverage.isna(), table.method + ", then find_paths"))
    scores = table.columns.intersection(["direction_rmse", "count_right"], sort=False)
    by_snr, by_separation = (table[table.sweep == axis] for axis in ("snr_db", "separation"))
    views = [
        (View(by_snr, score, "snr_db"), View(by_separation, score, "separation", scale="steps")) for score in scores
    ]
    return {"directions": [view for pair in views for view in pair]}
