"""A way to look at a table of results. The console, the LaTeX tables and the plots all show the same views."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from .rows import as_text
from .style import LABELS, phrase, published_name
from .summary import decibels

#: The columns that place a row of an NMSE experiment, in the order in which they are preferred as an axis.
POINT = ("pilots", "snr_db", "grid_points", "antennas", "clusters", "sector_deg")
#: The columns that its table starts with, which are those of the paper's published values.
FIRST_COLUMNS = ("figure", "method", "antennas", "clusters", "sector_deg", "snr_db", "pilots", "grid_points")
COSTS = ("seeds", "parameters", "operations", "cpu_ms", "needs")


@dataclass(frozen=True)
class View:
    """One `score` of `rows` against the column `across`. A row without a value there holds for all of them.

    Attributes:
        panels: each combination of these columns gets a panel, and a table of its own.
        curves: each combination of these gets a curve, and a line of the table.
        beside: columns that the table also gives, once for each line.
        scale: of the horizontal axis. "steps" spaces its values evenly.
        behind: others' published curves, which are drawn in each panel and are in no table.
        tabulated: the values of `across` that the table gives; by default, all.
    """

    rows: pd.DataFrame
    score: str
    across: str
    panels: Sequence[str] = ()
    curves: Sequence[str] = ("method",)
    beside: Sequence[str] = ()
    scale: Literal["linear", "log", "steps"] = "linear"
    behind: pd.DataFrame | None = None
    tabulated: Sequence[Any] | None = None

    def split(self) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
        """Each panel's settings and its rows, which have their curve's name in the column `curve`."""
        rows = self.rows.dropna(subset=[self.score]).reset_index(drop=True)
        rows["curve"] = [self._name(row) for row in rows.to_dict("records")]
        for (_, *values), own in rows.groupby([[0] * len(rows), *self.panels], sort=False, dropna=False):
            yield dict(zip(self.panels, values, strict=True)), own

    def _name(self, row: dict[str, Any]) -> str:
        first, *others = self.curves
        return ", ".join([str(row[first]), *(phrase(key, row[key]) for key in others if pd.notna(row[key]))])

    def lines(self, rows: pd.DataFrame, cell: Callable[[pd.Series, str], str]) -> pd.DataFrame:
        """A panel as a table of texts. `cell` words one column of a row."""
        beside = [key for key in self.beside if key in rows and rows[key].dropna().astype(bool).any()]
        rows = rows if self.tabulated is None else rows[rows[self.across].isin(self.tabulated)]
        lines = {}
        for name, own in rows.groupby("curve", sort=False):
            overall = own.iloc[0].copy()
            overall.update(own.select_dtypes("number").mean())
            lines[name] = {as_text(row[self.across]) or "none": cell(row, self.score) for _, row in own.iterrows()}
            lines[name] |= {key: cell(overall, key) for key in beside}
        values = [*map(as_text, ordered(rows[self.across])), *["none"] * int(rows[self.across].isna().any())]
        return pd.DataFrame.from_dict(lines, orient="index").reindex(lines, columns=[*values, *beside]).fillna("")


def ordered(values: pd.Series) -> list[Any]:
    """The distinct `values`, numbers first and ascending."""
    return sorted(set(values.dropna()), key=lambda value: (isinstance(value, str), value))


def in_order(table: pd.DataFrame) -> pd.DataFrame:
    """That of an NMSE experiment, with the `FIRST_COLUMNS` and then the NMSE, whatever else it has."""
    first = [*FIRST_COLUMNS, "nmse", "nmse_median", "nmse_low", "nmse_high"]
    return table.reindex(columns=list(dict.fromkeys([*first, *table])))


def interval_columns(score: str) -> list[str]:
    """Those that hold the ends of a score's interval."""
    return [f"{score.removesuffix('_db')}_{end}" for end in ("low", "high")]


def heading(key: str, rows: pd.DataFrame) -> str:
    """A column of `rows` in words, for an axis or a table."""
    if key == "difference_db" and "reference" in rows and rows.reference.nunique() == 1:
        return f"NMSE above {published_name(rows.reference.dropna().iloc[0])} (dB)"
    return LABELS.get(key, key)


def intervals_over(rows: pd.DataFrame) -> str:
    """What the intervals of `rows` count, in one phrase for all."""
    own = (
        rows.reindex(columns=["interval_over"]).interval_over.astype(object).fillna("the trials").str.partition(" and ")
    )
    return " or ".join(own[0].unique()) + " and the seeds" * bool(own[2].any())


def nmse_views(
    table: pd.DataFrame, metrics: Sequence[str] = (), settings: Sequence[str] = (), variants: Sequence[str] = ()
) -> dict[str, list[View]]:
    """The figures of an NMSE experiment, by name. The setting with the most values is the horizontal axis.

    Args:
        metrics: further scores, of which each gets a figure.
        settings: columns beyond `POINT` that describe the scene, and so may make panels.
        variants: columns that describe a method, and so make curves.
    """
    counts = table[[*POINT, *settings]].nunique(dropna=False).sort_values(ascending=False, kind="stable")
    across, *panels = counts.index[counts > 1].tolist() or ["pilots"]
    curves = ("method", *variants)
    if "seconds_per_channel" in table:
        table = table.assign(cpu_ms=1000 * table.seconds_per_channel)
    figures = {"nmse": [View(table, "nmse", across, panels, curves, COSTS)]}
    for score in (*metrics, "difference_db"):
        if score in table and table[score].notna().any():
            rows = table.drop(columns="published", errors="ignore")
            name, beside = ("difference", COSTS) if score == "difference_db" else (score, ())
            figures[name] = [View(rows, score, across, panels, curves, beside)]
    if "cpu_ms" in table:
        values = ordered(table[across])
        middle = table[table[across] == values[len(values) // 2]] if values else table
        middle = middle.drop(columns="published", errors="ignore")
        figures["nmse_time"] = [View(middle, "nmse", "cpu_ms", [across, *panels], curves, scale="log", tabulated=())]
    return figures


def format_view(view: View) -> str:
    """For the console."""
    blocks = []
    for settings, rows in view.split():
        lines = view.lines(rows, _plain_cell).rename(columns={"cpu_ms": LABELS["cpu_ms"]})
        lines = lines.rename_axis(columns=f"{heading(view.score, rows)} at {view.across} =")
        title = ", ".join(phrase(key, value) for key, value in settings.items())
        blocks.append(f"{title}\n{lines.to_string()}".lstrip("\n"))
    return "\n\n".join(blocks)


def _plain_cell(row: pd.Series, key: str) -> str:
    if pd.isna(row[key]) or not key.endswith(("nmse", "_db")):
        return as_text(row[key], digits=3)
    if key.endswith("nmse"):
        return f"{decibels(row[key]):z.2f}"
    low, high = row.reindex(interval_columns(key))
    return f"{row[key]:z.2f}" + f" ({low:z.2f} to {high:z.2f})" * bool(high > low)
