"""Results as LaTeX tables, for the booktabs package."""

import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ..io.atomic import write_text
from .rows import as_text
from .style import published_name
from .summary import decibels
from .views import View, heading, interval_columns, intervals_over

_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "`": r"\textasciigrave{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " ", "\r": " "}
)


def write_views(path: Path, views: Sequence[View]) -> None:
    """A `tabular` for each panel, under comments that say which it is and what its intervals are over."""
    tables = [_table(view, settings, rows) for view in views for settings, rows in view.split()]
    write_text(path, "% Needs \\usepackage{booktabs}.\n" + "\n".join(tables))


def _table(view: View, settings: dict[str, object], rows: pd.DataFrame) -> str:
    lines = view.lines(rows, _cell)
    comments = [f"{key} = {as_text(value)}" for key, value in settings.items()]
    if rows.reindex(columns=interval_columns(view.score)).notna().any(axis=None) and view.score.endswith(
        ("nmse", "_db")
    ):
        comments.append(f"95% intervals over {intervals_over(rows)}")
    values = len(lines.columns.difference(view.beside))
    header = [
        ["", rf"\multicolumn{{{values}}}{{c}}{{{_text(heading(view.across, rows))}}}"],
        [_text(heading(key, rows)) for key in (view.score, *lines.columns)],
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
        level, below, above = decibels([value, low, high])
        return f"${level:.1f}" + f"_{{{below - level:+.1f}}}^{{{above - level:+.1f}}}" * bool(high > low) + "$"
    if key.endswith("_db"):
        return f"${value:z.2f}" + rf"\ [{low:z.2f}, {high:z.2f}]" * bool(high > low) + "$"
    number = as_text(value) if key == "parameters" else f"{value:.3g}"
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", number) + "$"


def _text(value: str) -> str:
    text = re.sub("-(?=-)", "-{}", value.translate(_ESCAPES))  # two hyphens would become a dash
    # At the start of a row, these would be taken for an argument of the line break or the rule before it.
    return "{}" + text if text.lstrip().startswith(("[", "*")) else text
