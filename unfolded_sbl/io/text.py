"""Text and numbers as editors and spreadsheets save them."""

import codecs
import re
import unicodedata
from pathlib import Path

from .._base.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


def read_lines(path: Path, most_bytes: int) -> list[str]:
    """The lines of `path`, in whichever encoding it marks or shows."""
    try:
        if path.stat().st_size > most_bytes:
            raise InputError(f"{path} is above the limit of {most_bytes // 2**20} MiB for this kind of file")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive, not text; save it as CSV")
    # A statistical detector misreads short tables of numbers, even some that mark their encoding.
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    # A legacy code page can differ only in titles and headers, where no letter outside ASCII matters.
    return data.decode(encoding, errors="replace").rstrip("\x1a").splitlines()


def number(field: str) -> float | None:
    """The value of `field`, with a decimal point or comma; None if it is not a number."""
    text = unicodedata.normalize("NFKC", field).strip().replace("\N{MINUS SIGN}", "-")
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None
