"""Curves, fit for a paper."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator

from .rows import as_text
from .style import literal, phrase, published_name, styles
from .summary import decibels
from .views import View, heading, interval_columns, intervals_over, ordered

_WIDTH, _HEIGHT, _FONT = 3.5, 2.6, 8  # of a panel in inches, which is a journal's column; and in points
_LETTERS, _TITLE_LETTERS = 54, 47  # of a legend, and of a title's larger type, fit a panel's width
_AXIS_LETTERS = 36  # fit its height
_LEGEND_LINE = 0.14  # inches
_WORST_DB = 20  # the NMSE at which a plot is cut off, since one lost channel would flatten every other curve
_IN_THE_TITLE = ("antennas", "pilots", "grid_points", "snr_db", "separation", "trials")
_OPEN: dict[str, Any] = {"linestyle": "", "mfc": "none", "ms": 4.5, "mew": 0.5}
_MOST_TICKS = 12  # fit side by side


def plot(views: Sequence[View]) -> Figure:
    """The panels of all `views` above one legend. Those of one score share their vertical axis."""
    panels = [(view, settings, _with_behind(view, rows)) for view in views for settings, rows in view.split()]
    every_row = pd.concat([rows for _, _, rows in panels])
    looks = styles(every_row.curve)
    columns = {4: 2, 8: 4}.get(len(panels), min(len(panels), 3))
    lines = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(_WIDTH * columns, _HEIGHT * lines), layout="constrained")
    firsts: dict[str, Axes] = {}
    drawn: dict[str, Line2D] = {}
    shared = _fixed(every_row)
    for index, (view, settings, rows) in enumerate(panels):
        axes = figure.add_subplot(lines, columns, index + 1, sharey=firsts.get(view.score))
        firsts.setdefault(view.score, axes)
        drawn = _draw_panel(axes, view, rows, looks) | drawn
        own = {key: value for key, value in (_fixed(rows) | settings).items() if key not in shared}
        axes.set_title(_title(shared | own if len(panels) == 1 else own, _TITLE_LETTERS), fontsize=_FONT)
    if len(panels) > 1:
        figure.suptitle(_title(shared, _TITLE_LETTERS * columns), fontsize=_FONT)
    if "nmse" in firsts:
        _limit_errors(firsts["nmse"])
    banded = [rows[rows.reindex(columns=interval_columns(view.score)).notna().all(axis=1)] for view, _, rows in panels]
    entries = _legend_entries({name: drawn[name] for name in looks}, pd.concat(banded))
    if "published" in every_row and every_row.published.notna().any():
        entries.append((Line2D([], [], color="0.3", marker="o", **_OPEN), "open: as published"))
    _add_legend(figure, entries, columns)
    return figure


def _limit_errors(axes: Axes) -> None:
    """From one tick to another, around the levels of all the panels that share the axis."""
    levels = [panel.dataLim for panel in axes.get_shared_y_axes().get_siblings(axes)]
    best, worst = min(own.y0 for own in levels), max(own.y1 for own in levels)
    if best < _WORST_DB:
        ticks = axes.yaxis.get_major_locator().tick_values(best, min(worst, _WORST_DB))
        axes.set(yticks=ticks, ylim=(ticks[0], ticks[-1]))


def _with_behind(view: View, rows: pd.DataFrame) -> pd.DataFrame:
    return rows if view.behind is None else pd.concat([rows, view.behind.assign(curve=view.behind.method)])


def _draw_panel(axes: Axes, view: View, rows: pd.DataFrame, looks: dict[str, dict[str, Any]]) -> dict[str, Line2D]:
    rows, score = rows.assign(x=_lay_out(axes, view, rows)), view.score
    if score.endswith("nmse"):
        ratios = rows[rows.columns.intersection([score, *interval_columns(score), "published"])].astype(float)
        rows[ratios.columns] = decibels(ratios.where(ratios > 0))
    elif score.endswith(("mse", "bler")) and (rows[score] > 0).any():
        axes.set_yscale("log", nonpositive="mask")
    curves = rows.sort_values("x", kind="stable").groupby("curve", sort=False)
    lines = {name: _draw_curve(axes, curve, score, looks[name]) for name, curve in curves}
    axes.set_xlabel(literal(heading(view.across, rows)), fontsize=_FONT)
    axes.set_ylabel(literal(textwrap.fill(heading(score, rows), _AXIS_LETTERS)), fontsize=_FONT)
    axes.tick_params(which="both", labelsize=_FONT)
    axes.grid(which="major", alpha=0.35)
    axes.grid(which="minor", alpha=0.1)
    return lines


def _lay_out(axes: Axes, view: View, rows: pd.DataFrame) -> pd.Series:
    """Set up the horizontal axis, and give each row's place on it."""
    across, values = rows[view.across], ordered(rows[view.across])
    if view.scale == "log" and len(values) > 1:
        axes.set_xscale("log")
        steps = (1,) if values[-1] > 100 * values[0] else (1, 2, 5)
        axes.xaxis.set(major_locator=LogLocator(subs=steps), major_formatter="{x:g}", minor_formatter="")
    elif view.scale == "steps" or len(values) == 1 or any(isinstance(value, str) for value in values):
        axes.set_xticks(range(len(values)), [literal(as_text(value)) for value in values])
        across = across.map({value: place for place, value in enumerate(values)})
        if len(values) == 1:  # side by side, or the intervals would hide each other
            across = across + np.arange(len(rows)) - (len(rows) - 1) / 2
            axes.margins(x=0.15)
    elif _make_ticks(values):
        axes.set_xticks(values)
    return across


def _make_ticks(values: list[float]) -> bool:
    """Whether they are whole numbers, and a tick at each would be clear of the next."""
    gaps = pd.Series(values, dtype=float).diff().dropna()
    return all(float(value).is_integer() for value in values) and bool((gaps * _MOST_TICKS > gaps.sum()).all())


def _draw_curve(axes: Axes, curve: pd.DataFrame, score: str, look: dict[str, Any]) -> Line2D:
    if curve.x.isna().all():
        return axes.axhline(curve[score].iloc[0], lw=1, color=look["color"], linestyle=look["linestyle"])
    marks: dict[str, Any] = {"ms": 3.5, "lw": 1, "markevery": math.ceil(len(curve) / _MOST_TICKS)}
    if len(curve) == 1:
        look = look | {"marker": look["marker"] or "_", "linestyle": "", "ms": 5}
    (line,) = axes.plot(curve.x, curve[score], **marks | look)
    low, high = curve.reindex(columns=interval_columns(score)).astype(float).to_numpy().T
    if look["linestyle"]:
        axes.fill_between(curve.x, low, high, color=look["color"], alpha=0.1, lw=0)
    else:
        axes.vlines(curve.x, low, high, color=look["color"], alpha=0.25, lw=3)
    if "published" in curve and curve.published.notna().any():
        axes.plot(curve.x, curve.published, color=look["color"], marker=look["marker"], **_OPEN)
    return line


def _fixed(rows: pd.DataFrame) -> dict[str, Any]:
    """The usual settings that all `rows` share. L is not one of them if a method has a grid of its own, or none."""
    fixed = {key: rows[key].dropna().iloc[0] for key in _IN_THE_TITLE if key in rows and rows[key].nunique() == 1}
    if "takes_grid" in rows and rows.takes_grid.astype(str).eq("False").any():
        fixed.pop("grid_points", None)
    return fixed


def _title(settings: dict[str, Any], letters: int) -> str:
    """A line breaks between settings, and within one only if that is too long by itself."""
    parts = [
        phrase(key, value).replace(" ", "\N{NO-BREAK SPACE}") for key, value in settings.items() if pd.notna(value)
    ]
    return literal(textwrap.fill(", ".join(parts), letters))


def _legend_entries(lines: dict[str, Line2D], banded: pd.DataFrame) -> list[tuple[Artist, str]]:
    """Also says what the intervals of the `banded` rows are over, and how many seeds a curve has."""
    seeds = banded.reindex(columns=["curve", "seeds"]).groupby("curve").seeds.max()
    entries: list[tuple[Artist, str]] = [
        (line, published_name(name) + (f" ({seeds[name]:.0f} seeds)" if seeds.get(name, 1) > 1 else ""))
        for name, line in lines.items()
    ]
    return entries + ([(Patch(color="0.88"), f"95% over {intervals_over(banded)}")] if len(banded) else [])


def _add_legend(figure: Figure, entries: list[tuple[Artist, str]], panels_across: int) -> None:
    """In as many columns as its labels allow. The figure grows by its height, so that the panels keep theirs."""
    room = _LETTERS * panels_across
    handles, labels = [handle for handle, _ in entries], [textwrap.fill(label, room) for _, label in entries]
    columns = max(1, min(room // max(map(len, labels)), 2 * panels_across))
    height = math.ceil(sum(label.count("\n") + 1 for label in labels) / columns) * _LEGEND_LINE
    figure.set_figheight(figure.get_figheight() + height)
    look: dict[str, Any] = {"fontsize": _FONT - 1, "frameon": False, "columnspacing": 0.8, "labelspacing": 0.3}
    figure.legend(
        handles, list(map(literal, labels)), loc="outside lower center", ncols=columns, handlelength=3, **look
    )
