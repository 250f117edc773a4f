"""Element positions from a CSV file."""

import csv
import re
import unicodedata
import warnings
from pathlib import Path

import numpy as np

from .._base.errors import InputError
from .text import number, read_lines

_COORDINATE = re.compile(r"(?:pos(?:ition)?[\s_.-]*)?([xyz])(?![a-z])", re.IGNORECASE)
_UNITS = {
    "mm": r"mm|millimet(?:re|er)s?",
    "cm": r"cm|centimet(?:re|er)s?",
    "m": r"m|met(?:re|er)s?",
    "wavelengths": r"wavelengths?|lambda|λ",
    "another": r"in|inch(?:es)?|ft|feet|mils?|[uµμ]m|dm|km",
}
_ANY_UNIT = "|".join(f"(?P<{name}>{words})" for name, words in _UNITS.items())
_UNIT = re.compile(rf"(?:^|[\s_(\[/])(?:{_ANY_UNIT})[)\]]?$", re.IGNORECASE)
_UNIT_IN_TEXT = re.compile(rf"(?:\bin\s+|units?\W+|[(\[])(?:{_ANY_UNIT})\b", re.IGNORECASE)
_LABELS = ("", "#", "n", "no", "no.", "nr", "i", "id", "idx", "index", "element", "antenna", "name", "label")


def read_positions(path: Path, unit_known: bool = False) -> tuple[np.ndarray, str | None]:
    """One to three columns of coordinates, and their unit if the header, a row under it or a column states one.

    Title rows, empty rows and comment lines are passed over. Under a header, the columns named x, y and z are
    read; without such names, all but a column of labels. Unless the `unit_known`, one that only a title names gets a
    warning.
    """
    text = [unicodedata.normalize("NFKC", line) for line in read_lines(path, 2**24)]
    lines = [(at, line) for at, line in enumerate(text, 1) if line.strip(' \t,;"')]
    lines = [(at, line) for at, line in lines if not re.match(r'\s*("?sep=|[#%] +[^\s,;])', line)]
    delimiter = _delimiter(path, [line for _, line in lines])
    rows = [(at, _fields(line, delimiter)) for at, line in lines]
    data = [index for index, (_, fields) in enumerate(rows) if _is_data(fields)]
    if len(data) > 1 and data[1] > data[0] + 1 and any(map(_COORDINATE.match, rows[data[1] - 1][1])):
        del data[0]  # a title with a number in it, above the header
    start = next(iter(data), None)
    if start is None:
        raise InputError(f"{path} holds no rows of numbers")
    header, rows = _header([fields for _, fields in rows[:start]]), rows[start:]
    columns = _columns(header, [fields for _, fields in rows])
    if not 1 <= len(columns) <= 3:
        raise InputError(f"{path} has {len(columns)} columns of numbers; head the coordinates x, y and z")
    width, values = max(len(header), len(rows[0][1])), []
    for at, fields in rows:
        cells = [fields[column] if column < len(fields) else "" for column in columns]
        values.append([number(cell) for cell in cells])
        if len(fields) > width:
            raise InputError(f"{path}, line {at}: {len(fields)} fields, where the table has {width}")
        if None in values[-1]:
            raise InputError(f"{path}, line {at}: {cells[values[-1].index(None)]!r} is not a plain number")
    table = np.array(values, dtype=float)
    named = [header[column] for column in columns if column < len(header)]
    if len(columns) > 1 and not any(map(_COORDINATE.match, named)) and _counts_up(table[:, 0]):
        raise InputError(f"{path}: the first column may number the rows; add a header that names the x and y columns")
    cells = [cell for _, fields in rows for at, cell in enumerate(fields) if _is_unit_column(header, at)]
    unit = _unit(path, [*named, *cells])
    titles = (_UNIT_IN_TEXT.search(line) for line in text[: rows[0][0] - 1])
    mentioned = next((found for found in titles if found and found.lastgroup != "m"), None)
    if unit is None and mentioned and not unit_known:
        message = f"{path} says {mentioned.string.strip()!r}, but its positions are read as metres; give --unit"
        warnings.warn(message, stacklevel=2)
    return table, unit


def _header(above: list[list[str]]) -> list[str]:
    """The last of the rows `above` the numbers. If that holds only units, they are joined to the names above them."""
    if len(above) < 2 or not any(above[-1]) or any(map(_COORDINATE.match, above[-1])):
        return above[-1] if above else []
    names, units = above[-2:]
    if not any(map(_COORDINATE.match, names)):
        return units
    if len(units) < len(names) and all(units):  # spaces leave no empty cell under a column of labels
        units = [""] * next(at for at, name in enumerate(names) if _COORDINATE.match(name)) + units
    return [f"{name} {unit}".strip() for name, unit in zip(names, [*units, *[""] * len(names)], strict=False)]


def _is_unit_column(header: list[str], column: int) -> bool:
    return column < len(header) and header[column].lower() in ("unit", "units")


def _unit(path: Path, cells: list[str]) -> str | None:
    """The one that these cells end in."""
    units = {str(found.lastgroup): found.string for found in map(_UNIT.search, cells) if found}
    if "another" in units:
        raise InputError(
            f"{path}: the unit of {units['another']!r} is not one of m, cm, mm and wavelengths; convert it"
        )
    if len(units) > 1:
        raise InputError(f"{path}: the header mixes the units {' and '.join(sorted(units))}")
    return next(iter(units), None)


def _fields(line: str, delimiter: str) -> list[str]:
    try:
        cells = (
            line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        )
    except csv.Error:
        cells = [line[:40]]
    fields = [cell.strip().strip('"') for cell in cells]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _is_data(fields: list[str]) -> bool:
    numbers = sum(number(field) is not None for field in fields)
    return numbers > 0 and not any(_COORDINATE.match(field) and not field[-1].isdigit() for field in fields)


def _delimiter(path: Path, lines: list[str]) -> str:
    """Judged on the lines that hold only numbers, since a title may hold anything."""
    numeric = [line for line in lines if re.fullmatch(r"[-+−\d\s.,;|\"eE]+", line)]
    bare = [re.sub(r'"[^"]*"', "0", line).strip() for line in numeric or lines[-1:]]
    for delimiter in ";\t|":
        if any(delimiter in line for line in bare):
            return delimiter
    if any(re.search(r"\d +[-+−\d.]", line) for line in bare) and numeric:
        return " "
    quoted = any('"' in line for line in numeric)
    if (
        quoted
        or not numeric
        or any("." in line or line.count(",") > 1 for line in bare)
        or not any("," in line for line in bare)
    ):
        return ","
    # Every line is like 0,25: two whole numbers, or one with a decimal comma.
    if any("," not in line or re.search(r",0\d|\d[eE]", line) for line in bare):
        return ";"
    above = lines[: lines.index(numeric[0])]
    if not above or not _COORDINATE.match(above[-1].strip('" ')):
        raise InputError(f"{path}: {bare[-1]} could be one number or two; add the header x, or x,y")
    return "," if "," in above[-1] else ";"


def _columns(header: list[str], rows: list[list[str]]) -> list[int]:
    first = rows[0]
    named = sorted((found.group(1).lower(), at) for at, found in enumerate(map(_COORDINATE.match, header)) if found)
    if named and len(header) >= len(first):
        return [at for _, at in named]
    labels = [at for at, name in enumerate(header) if name.lower() in _LABELS] if len(header) == len(first) else []
    if all(number(fields[0]) is None for fields in rows if fields):
        labels.append(0)
    return [at for at in range(len(first)) if at not in labels]


def _counts_up(column: np.ndarray) -> bool:
    return column[0] in (0, 1) and bool((np.diff(column) == 1).all())
