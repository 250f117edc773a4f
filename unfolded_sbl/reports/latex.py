"""Results as LaTeX tables, for the booktabs package."""

import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ..io.atomic import write_text
from .rows import as_text
from .style import LABELS, published_name
from .summary import decibels
from .views import View, interval_columns

_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "`": r"\textasciigrave{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " ", "\r": " "}
)
_HEADINGS = LABELS | {"nmse": "NMSE (dB)", "pooled_nmse": "total error over total energy (dB)", "milliseconds": "ms"}


def write_views(path: Path, views: Sequence[View]) -> None:
    """A `tabular` for each panel, under comments that say which it is and what its intervals are over."""
    tables = [_table(view, settings, rows) for view in views for settings, rows in view.split()]
    write_text(path, "% Needs \\usepackage{booktabs}.\n" + "\n".join(tables))


def _table(view: View, settings: dict[str, object], rows: pd.DataFrame) -> str:
    lines = view.lines(rows, _cell)
    comments = [f"{key} = {as_text(value)}" for key, value in settings.items()]
    if "interval_over" in rows and lines.stack().str.contains(r"\\pm|\\ \[").any():
        over = rows.dropna(subset="interval_over").groupby("interval_over", sort=False).curve.unique()
        comments += [f"95% intervals over {what}: {'; '.join(curves)}" for what, curves in over.items()]
    values = len(lines.columns.difference(view.beside))
    header = [
        ["", rf"\multicolumn{{{values}}}{{c}}{{{_text(_HEADINGS.get(view.across, view.across))}}}"],
        [_text(_HEADINGS.get(key, key)) for key in (view.score, *lines.columns)],
    ]
    cells = [[_text(published_name(name)), *line] for name, line in lines.iterrows()]
    head, body = ("".join(" & ".join(line) + " \\\\\n" for line in part) for part in (header, cells))
    start = "".join(f"% {' '.join(comment.split())}\n" for comment in comments)
    start += rf"\begin{{tabular}}{{l{'r' * len(lines.columns)}}}"
    return f"{start}\n\\toprule\n{head}\\midrule\n{body}\\bottomrule\n\\end{{tabular}}\n"


def _cell(row: pd.Series, key: str) -> str:
    value = row[key]
    if pd.isna(value) or isinstance(value, str):
        return _text(as_text(value))
    low, high = row.reindex(interval_columns(key))
    if key.endswith("nmse"):
        over_seeds = row.get("seeds", 1) > 1 and high >= value
        return (
            rf"${decibels(value):.1f} \pm {decibels(high / value):.1f}$" if over_seeds else f"${decibels(value):.1f}$"
        )
    if key.endswith("_db"):
        return f"${value:z.2f}" + rf"\ [{low:z.2f}, {high:z.2f}]" * bool(high > low) + "$"
    number = as_text(value) if key == "parameters" else f"{value:.3g}"
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", number) + "$"


def _text(value: str) -> str:
    text = re.sub("-(?=-)", "-{}", value.translate(_ESCAPES))  # two hyphens would become a dash
    # At the start of a row, these would be taken for an argument of the line break or the rule before it.
    return "{}" + text if text.lstrip().startswith(("[", "*")) else text
