"""The error in the directions of two sources, against SNR and against separation, beside the Cramér-Rao bound."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from jaxtyping import Complex, Float
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from .._base.config import as_list
from .._base.errors import InputError
from .._base.inputs import as_positive
from ..arrays import steering
from ..baselines.subspace import Subspace
from ..channels.source import complex_normal, random_phases, seeded, uniform
from ..io.runs import cached_result, digest
from ..model.measurement import Measurement
from ..registry.finding import find_paths
from ..reports.rows import Row, group
from ..reports.style import published_name, styles
from .methods import Method
from .scenario import Scenario

_SWEEPS = {"snr_db": "SNR of each source (dB)", "separation": "separation (beamwidths)"}
_BOUND = "crb"


@dataclass(frozen=True)
class _Trials:
    """Snapshots, the true sines in rising order, and the covariance of the sources under noise of unit variance."""

    measurement: Measurement
    sines: Float[Tensor, "B 2"]
    covariance: Complex[Tensor, "B 2 2"]


def run(scenario: Scenario, methods: list[Method], folder: Path) -> tuple[list[Row], Figure]:
    """Each method is told that there are two sources for its error, and is not told for its count."""
    config, rows = scenario.config, []
    if "sources" not in config or scenario.array.dimensions != 1:
        raise InputError("kind=directions needs sources and a linear array; start from experiment=directions")
    sources = config["sources"]
    points = [("snr_db", level, sources["separation"]) for level in as_list(config["snr_db"])]
    points += [("separation", sources["snr_db"], apart) for apart in as_list(sources["separations"])]
    for sweep, snr_db, separation in tqdm(points, unit="point", desc=config["name"], smoothing=0):
        trials = _draw(scenario, snr_db, as_positive("a separation", separation))
        point = {"sweep": sweep, "snr_db": snr_db, "separation": separation, "trials": config["trials"]}
        for method in methods:
            path = folder / "points" / f"directions-{digest([method.fingerprint(), sources, snr_db, separation])}.json"
            scores = cached_result(path, method.fingerprint(), partial(_measure, scenario, method, trials))["scores"]
            rows.append({"method": method.label, **point, **scores})
        rows.append({"method": _BOUND, **point, "direction_rmse": _bound(trials)})
    for (sweep, _), curve in group(rows, ["sweep", "method"]).items():
        cells = ", ".join(f"{row[sweep]:g}: {row['direction_rmse']:.3g}" for row in curve)
        print(f"{_name(curve[0])}, RMSE of sin θ at {sweep} = {cells}")
    return rows, _plot(rows, scenario)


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


def _bound(trials: _Trials) -> float:
    """The stochastic Cramér-Rao bound of Stoica and Nehorai (1990), as a root mean square."""
    positions, sources = trials.measurement.geometry.in_wavelengths(), trials.covariance
    responses = steering(positions, trials.sines[..., None]).mT
    slopes = -2j * math.pi * positions * responses
    across = slopes.mH @ (slopes - responses @ torch.linalg.pinv(responses) @ slopes)
    covariance = responses @ sources @ responses.mH + torch.eye(len(positions))
    seen = sources @ responses.mH @ torch.linalg.solve(covariance, responses) @ sources
    information = 2 * trials.measurement.y.shape[2] * (across * seen.mT).real
    return float(torch.linalg.inv(information).diagonal(dim1=1, dim2=2).mean().sqrt())


def _rmse(directions: Float[Tensor, "B 2 1"], trials: _Trials) -> float:
    return float((directions[..., 0].cpu().sort(1).values - trials.sines).square().mean().sqrt())


def _measure(scenario: Scenario, method: Method, trials: _Trials) -> dict[str, Any]:
    model, measurement = method.model(scenario.single("grid_points"), scenario), trials.measurement
    if isinstance(model, Subspace):
        return {"scores": _of_subspace(type(model), as_list(scenario.config["sources"]["subarrays"]), trials)}
    start = method.estimate(model, measurement)
    paths, counts = find_paths(measurement, 2, start=start), find_paths(measurement, start=start).count
    assert paths.directions is not None and paths.errors is not None and counts is not None
    sines, order = paths.directions[..., 0].cpu().sort(1)
    covered = (sines - trials.sines).abs() < 1.96 * paths.errors["directions"][..., 0].cpu().gather(1, order)
    shares = {"count_right": float((counts == 2).double().mean()), "coverage": float(covered.double().mean())}
    return {"scores": {"direction_rmse": _rmse(paths.directions, trials), **shares}}


def _of_subspace(kind: type[Subspace], choices: list[int], trials: _Trials) -> dict[str, Any]:
    """With the number of subarrays that gives the least error on these very trials."""
    measurement = trials.measurement
    errors = {count: _rmse(kind(2, count).double()(measurement).directions, trials) for count in choices}
    best = min(errors, key=errors.__getitem__)
    scores = {"direction_rmse": errors[best], "subarrays": best}
    if 2 * measurement.y.shape[2] < measurement.antennas:  # too few to count by the eigenvalues
        return scores
    counts = (kind(None, count).double()(measurement).gains.any(2).sum(1) for count in choices)
    return scores | {"count_right": max(float((found == 2).double().mean()) for found in counts)}


def _name(row: Row) -> str:
    return f"find_paths from {row['method']}" if "coverage" in row else published_name(row["method"])


def _plot(rows: list[Row], scenario: Scenario) -> Figure:
    config, style = scenario.config, styles([row["method"] for row in rows])
    figure = Figure(figsize=(7.5, 5.6), layout="constrained")
    columns = figure.subplots(2, 2, sharex="col", sharey="row", height_ratios=(2, 1)).T
    for (errors, counts), (sweep, label) in zip(columns, _SWEEPS.items(), strict=True):
        for (method,), curve in group([row for row in rows if row["sweep"] == sweep], ["method"]).items():
            across, name = [row[sweep] for row in curve], _name(curve[0]) if sweep == "snr_db" else None
            errors.plot(across, [row["direction_rmse"] for row in curve], label=name, ms=4, lw=1, **style[method])
            if "count_right" in curve[0]:
                counts.plot(across, [row["count_right"] for row in curve], ms=4, lw=1, **style[method])
        counts.set(xlabel=label, xscale="log" if sweep == "separation" else "linear", ylim=(-0.05, 1.05))
        errors.grid(alpha=0.35)
        counts.grid(alpha=0.35)
    sources = config["sources"]
    columns[0][0].set(yscale="log", ylabel="RMSE of sin θ", title=f"{sources['separation']:g} beamwidths apart")
    columns[0][1].set(ylabel="count is right")
    columns[1][0].set(title=f"SNR = {sources['snr_db']:g} dB")
    columns[1][1].set_xticks(as_list(sources["separations"]))
    columns[1][1].xaxis.set(major_formatter="{x:g}", minor_formatter="")
    sizes = f"N = {scenario.array.antennas}, {config['observations']} snapshots, {config['trials']} trials"
    figure.suptitle(f"Two {'coherent' if sources['coherent'] else 'independent'} sources, {sizes}", fontsize="medium")
    figure.legend(loc="outside lower center", ncols=4, fontsize="small", frameon=False)
    return figure
