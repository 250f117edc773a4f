"""NMSE curves, fit for a paper."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..reports.rows import Row, group, ordered, varying
from ..reports.style import AXIS_LABELS, METRIC_LABELS, literal, published_name, styles
from .table import published

_WIDTH, _HEIGHT, _FONT = 3.5, 2.75, 8  # of a panel in inches, which is a journal's column; and in points
_WORST = 100  # the NMSE at which a plot is cut off, since one lost channel would flatten every other curve


def plot_nmse(rows: Sequence[Row], overlay: bool, extra: Sequence[str] = (), metric: str = "nmse") -> Figure:
    """A score against the setting that varies most, with a panel for each combination of the others."""
    across, *others = varying(rows, extra)
    panels, style = group(rows, others), styles([row["method"] for row in rows])
    columns = min(len(panels), 3)
    lines, entries = math.ceil(len(panels) / columns), math.ceil((len(style) + 1) / (2 * columns))
    figure = Figure(figsize=(_WIDTH * columns, _HEIGHT * lines + 0.15 * entries), layout="constrained")
    overlaid, first = False, None
    for index, panel in enumerate(panels.values()):
        axes = figure.add_subplot(lines, columns, index + 1, sharey=first)
        first = first or axes
        for (method,), curve in group(panel, ["method"]).items():
            overlaid |= _draw_curve(axes, curve, across, metric, style[method], overlay)
        axes.set_xlabel(literal(AXIS_LABELS.get(across, across)), fontsize=_FONT)
        axes.set_ylabel(literal(METRIC_LABELS.get(metric, metric)), fontsize=_FONT)
        axes.set_yscale("log" if metric.endswith("mse") else "linear")
        axes.set_title(literal(_title(panel[0], across, others)), fontsize=_FONT)
        axes.tick_params(which="both", labelsize=_FONT)
        if len(ticks := ordered(row[across] for row in panel)) <= 10 and not isinstance(ticks[-1], str):
            axes.set_xticks(ticks)
        axes.grid(which="major", alpha=0.35)
        axes.grid(which="minor", alpha=0.1)
    if metric == "nmse" and first and min(row["nmse"] for row in rows) < _WORST < first.get_ylim()[1]:
        first.set_ylim(first.dataLim.minposy / 2, _WORST)
    handles = [
        Line2D([], [], label=literal(_short(published_name(str(name)))), ms=4, lw=1, **line)
        for name, line in style.items()
    ]
    if overlaid:
        handles.append(Line2D([], [], label="open: as published", color="0.3", marker="o", mfc="none", ms=5, lw=0))
    look: dict[str, Any] = {"fontsize": _FONT - 1, "frameon": False, "columnspacing": 0.8, "labelspacing": 0.3}
    figure.legend(handles=handles, loc="outside lower center", ncols=2 * columns, **look)
    return figure


def _draw_curve(axes: Axes, curve: list[Row], across: str, metric: str, style: dict[str, Any], overlay: bool) -> bool:
    order = ordered(row[across] for row in curve)
    curve = sorted(curve, key=lambda row: order.index(row[across]))
    x = [literal(row[across]) if isinstance(order[-1], str) else row[across] for row in curve]
    look = style if len(x) > 1 else {**style, "marker": style["marker"] or "_"}
    axes.plot(x, [row[metric] for row in curve], ms=3.5, lw=1, **look)
    if metric == "nmse":
        low, high = ([row[key] for row in curve] for key in ("nmse_low", "nmse_high"))
        axes.fill_between(x, low, high, color=style["color"], alpha=0.1, lw=0 if len(x) > 1 else 4)
    paper = [(at, value) for at, value in zip(x, published(curve), strict=True) if value and overlay]
    if paper:
        axes.plot(*zip(*paper, strict=True), **{**style, "linestyle": ""}, mfc="none", ms=4.5, mew=0.5)
    return bool(paper)


def _title(row: Row, across: str, others: Sequence[str]) -> str:
    names = {"antennas": "N = {}", "pilots": "T = {}", "grid_points": "L = {}", "snr_db": "SNR = {} dB"}
    keys = [key for key in dict.fromkeys([*names, *others]) if key != across and row[key] != ""]
    parts = [names[key].format(row[key]) if key in names else f"{key} = {row[key]}" for key in keys]
    return ", ".join([*parts[:4], f"{row['trials']} trials"]) + "".join(f"\n{part}" for part in parts[4:])


def _short(label: str) -> str:
    return label if len(label) <= 28 else "…" + label[-27:]
