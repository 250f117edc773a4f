"""NMSE against the number of layers."""

import torch
from matplotlib.figure import Figure

from .._base.errors import InputError
from ..model.estimate import layer_errors
from ..reports.rows import Row, group
from ..reports.style import plotted_name, styles
from ..reports.summary import summarise
from ..sbl import UnfoldedSBL
from .methods import Method
from .scenario import Scenario


def by_layer(scenario: Scenario, methods: list[Method]) -> tuple[list[Row], Figure]:
    """What each stack would return if it were read out after each of its layers."""
    pilots, snr_db, grid_points = (scenario.single(key) for key in ("pilots", "snr_db", "grid_points"))
    rows: list[Row] = []
    for method in methods:
        model = method.model(grid_points, scenario)
        if not isinstance(model, UnfoldedSBL):
            raise InputError(f"{method.label} has no layers to trace")
        errors = []
        for batch in scenario.measurements(pilots, snr_db, "uplink" in method.needs):
            assert batch.h is not None
            errors.append(layer_errors(method.estimate(model, batch, trace=True), batch.h))
        columns = enumerate(torch.cat(errors).T.tolist(), 1)
        rows += [{"method": method.label, "layers": layer, **summarise(values)} for layer, values in columns]
    title = f"N = {scenario.array.antennas}, T = {pilots}, SNR = {snr_db} dB, {scenario.config['trials']} trials"
    return rows, plot(rows, title)


def plot(rows: list[Row], title: str) -> Figure:
    """A curve for each method."""
    figure = Figure(figsize=(7, 3.9), layout="constrained")
    axes = figure.subplots()
    style = styles([row["method"] for row in rows])
    for (method,), curve in group(rows, ["method"]).items():
        layers = [row["layers"] for row in curve]
        axes.plot(layers, [row["nmse"] for row in curve], label=plotted_name(method), ms=4, **style[method])
    axes.set(xlabel="layers", ylabel="NMSE", xscale="log", yscale="log")
    ticks = [count for count in (1, 2, 5, 12, 20, 50, 100, 1000) if count <= max(row["layers"] for row in rows)]
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_title(title, fontsize="medium")
    axes.grid(alpha=0.35)
    figure.legend(loc="outside right center", fontsize="small", frameon=False)
    return figure
