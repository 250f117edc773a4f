"""Results as rows: in CSV files, and grouped by their settings."""

import contextlib
import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..io.atomic import write_text

Row = dict[str, Any]
_TEXT_MARK = "'"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_rows(path: Path, rows: Sequence[Row]) -> None:
    """Save `rows` as CSV. Text that would be read as a formula or a number gets an apostrophe in front."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(keys)
    writer.writerows([_cell(row.get(key, "")) for key in keys] for row in rows)
    write_text(path, text.getvalue())


def read_rows(path: Path) -> list[Row]:
    """The rows of a CSV file of results, with numbers as numbers."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        return [{key: _parse(value) for key, value in row.items()} for row in csv.DictReader(file)]


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.6g}"
    return _TEXT_MARK + value if isinstance(value, str) and _needs_mark(value) else value


def _needs_mark(text: str) -> bool:
    return text.lstrip(_TEXT_MARK + " ").startswith(_FORMULA_STARTS) or _parse(text) != text


def _parse(text: str) -> Any:
    if text.startswith(_TEXT_MARK) and _needs_mark(text[1:]):
        return text[1:]
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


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
