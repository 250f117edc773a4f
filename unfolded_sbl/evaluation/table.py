"""Results as rows: in CSV, on the console, and beside the paper's."""

import contextlib
import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..files.atomic import write_text

Row = dict[str, Any]
PUBLISHED = Path(__file__).with_name("published_nmse.csv")
_POINT = ("figure", "method", "antennas", "clusters", "sector_deg", "snr_db", "pilots", "grid_points")


def write_rows(path: Path, rows: Sequence[Row]) -> None:
    """Save `rows` as CSV."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows(
        {key: f"{value:.6g}" if isinstance(value, float) else value for key, value in row.items()} for row in rows
    )
    write_text(path, text.getvalue())


def read_rows(path: Path) -> list[Row]:
    """The rows of a CSV file of results, with numbers as numbers."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        return [{key: _parse(value) for key, value in row.items()} for row in csv.DictReader(file)]


def _parse(text: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def published(rows: Sequence[Row]) -> list[float | None]:
    """The paper's NMSE for each row, where it has that figure, method and point."""
    values = {tuple(row[key] for key in _POINT): row["nmse"] for row in read_rows(PUBLISHED)}
    named = (row | {"method": "offgrid"} if row["method"] == "paper" else row for row in rows)
    return [values.get(tuple(row[key] for key in _POINT)) for row in named]


def varying(rows: Sequence[Row], extra: Sequence[str] = ()) -> list[str]:
    """The settings that differ among `rows`, the one with the most values first."""
    keys = ("pilots", "snr_db", "grid_points", "antennas", "clusters", "sector_deg", *extra)
    counts = {key: len({row[key] for row in rows}) for key in keys}
    return sorted((key for key in keys if counts[key] > 1), key=lambda key: -counts[key]) or ["pilots"]


def group(rows: Sequence[Row], keys: Sequence[str]) -> dict[tuple, list[Row]]:
    """`rows` by their values under `keys`."""
    groups: dict[tuple, list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def ordered(values: Any) -> list[Any]:
    """The distinct `values`, numbers first and ascending."""
    return sorted(set(values), key=lambda value: (isinstance(value, str), value))


def format_table(rows: Sequence[Row], extra: Sequence[str] = (), metric: str = "nmse") -> str:
    """The mean score, with a line for each method and a column for each value of the main setting."""
    across, *others = varying(rows, extra)
    blocks = []
    for values, block in group(rows, others).items():
        columns = ordered(row[across] for row in block)
        lines = [[f"{metric.replace('nmse', 'NMSE')} at {across} =", *map(str, columns), "ms/channel", "needs"]]
        for (method,), own in group(block, ["method"]).items():
            cells = {row[across]: f"{row[metric]:.3g}" for row in own}
            milliseconds = 1000 * sum(row["seconds_per_channel"] for row in own) / len(own)
            lines.append(
                [str(method), *(cells.get(column, "") for column in columns), f"{milliseconds:.1f}", own[0]["needs"]]
            )
        widths = [max(len(line[index]) for line in lines) for index in range(len(lines[0]))]
        title = [", ".join(f"{key} = {value}" for key, value in zip(others, values, strict=True))] if others else []
        blocks.append("\n".join(title + ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]))
    return "\n\n".join(blocks)
