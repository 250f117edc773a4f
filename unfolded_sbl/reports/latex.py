"""Results as LaTeX tables, for the booktabs package."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..io.atomic import write_text
from .rows import Row, group, ordered, varying
from .style import AXIS_LABELS, METRIC_LABELS, published_name

_COSTS = ("parameters", "operations")
_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "`": r"\textasciigrave{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " ", "\r": " "}
)


def write_tex(path: Path, rows: Sequence[Row], metrics: Sequence[str] = (), extra: Sequence[str] = ()) -> None:
    """A `tabular` for each score and each setting but the main one. Rows of any other kind are listed as they are."""
    if rows and "nmse_low" in rows[0] and "pilots" in rows[0] and "grid_points" in rows[0]:
        across, *others = varying(rows, [*extra, *["set"] * ("set" in rows[0])])
        blocks = group(rows, others).items()
        tables = [
            "".join(f"% {key} = {' '.join(str(value).split())}\n" for key, value in zip(others, values, strict=True))
            + _scores(own, across, metric)
            for metric in ("nmse", *metrics)
            for values, own in blocks
        ]
    else:
        keys = list(dict.fromkeys(key for row in rows for key in row))
        tables = [_tabular([list(map(_text, keys))], [[_text(row.get(key, "")) for key in keys] for row in rows])]
    write_text(path, "% Needs \\usepackage{booktabs}.\n" + "\n".join(tables))


def _scores(rows: list[Row], across: str, metric: str) -> str:
    columns, costs = ordered(row[across] for row in rows), [key for key in _COSTS if key in rows[0]]
    lines = []
    for (method,), own in group(rows, ["method"]).items():
        cells = {row[across]: _score(row, metric) for row in own}
        lines.append([_text(published_name(str(method))), *(cells.get(column, "") for column in columns)])
        lines[-1] += [_text(own[0][key]) for key in costs]
        lines[-1] += [_text(1e3 * sum(row["seconds_per_channel"] for row in own) / len(own))] * bool(costs)
    title = "NMSE (dB)" if metric == "nmse" else METRIC_LABELS.get(metric, metric)
    span = rf"\multicolumn{{{len(columns)}}}{{c}}{{{_text(AXIS_LABELS.get(across, across))}}}"
    return _tabular([["", span], [_text(title), *map(_text, columns), *costs, *["ms"] * bool(costs)]], lines)


def _score(row: Row, metric: str) -> str:
    if metric != "nmse":
        return _text(row.get(metric, ""))
    level, high = (10 * math.log10(max(row[key], 1e-30)) for key in ("nmse", "nmse_high"))
    return rf"${level:.1f} \pm {high - level:.1f}$" if row.get("seeds", 1) > 1 else f"${level:.1f}$"


def _text(value: Any) -> str:
    if isinstance(value, float):
        return "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", f"{value:.3g}") + "$"
    text = re.sub("-(?=-)", "-{}", str(value).translate(_ESCAPES))  # two hyphens would become a dash
    # At the start of a row, these would be taken for an argument of the line break or the rule before it.
    return "{}" + text if text.lstrip().startswith(("[", "*")) else text


def _tabular(header: list[list[str]], lines: list[list[str]]) -> str:
    head, body = ("".join(" & ".join(line) + " \\\\\n" for line in part) for part in (header, lines))
    start = rf"\begin{{tabular}}{{l{'r' * (len(header[-1]) - 1)}}}"
    return f"{start}\n\\toprule\n{head}\\midrule\n{body}\\bottomrule\n\\end{{tabular}}\n"
