"""Tables of results in CSV files.

pandas' own reader would take a label such as 1e3 or nan for a number, and a spreadsheet takes =1+1 for a formula.
"""

import contextlib
import csv
import math
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ..io.atomic import write_text
from ..io.sources import short_digest

Row = dict[str, Any]
_TEXT_MARK = "'"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_rows(path: Path, rows: pd.DataFrame | Sequence[Row], keep_earlier: bool = False) -> None:
    """Save `rows` as CSV. Text that would be read as a formula or a number gets an apostrophe in front.

    With `keep_earlier`, another table that this replaces is first copied to the folder earlier/ beside it.
    """
    text = pd.DataFrame(rows).map(_cell).to_csv(index=False, lineterminator="\n")
    if keep_earlier and path.exists() and (earlier := path.read_bytes()) != text.encode():
        (path.parent / "earlier").mkdir(exist_ok=True)
        shutil.copy(path, path.parent / "earlier" / f"{path.stem}-{short_digest(earlier)}.csv")
    write_text(path, text)


def read_rows(path: Path) -> list[Row]:
    """The rows of a CSV file of results, with numbers as numbers and an empty cell as ""."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        return [{key: _parse(value) for key, value in row.items()} for row in csv.DictReader(file)]


def read_table(path: Path) -> pd.DataFrame:
    """The same as one table."""
    return as_table(read_rows(path))


def as_table(rows: Sequence[Row]) -> pd.DataFrame:
    """An empty cell becomes NaN."""
    return pd.DataFrame([{key: math.nan if value == "" else value for key, value in row.items()} for row in rows])


def as_text(value: Any, digits: int = 6) -> str:
    """A cell of a table. A column with an empty cell holds its whole numbers as floats, which this does not show."""
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else f"{value:.{digits}g}"
    return str(value)


def _cell(value: Any) -> str:
    return _TEXT_MARK + value if isinstance(value, str) and _needs_mark(value) else as_text(value)


def _needs_mark(text: str) -> bool:
    return text.lstrip(_TEXT_MARK + " ").startswith(_FORMULA_STARTS) or _parse(text) != text


def _parse(text: str) -> Any:
    if text.startswith(_TEXT_MARK) and _needs_mark(text[1:]):
        return text[1:]
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text
