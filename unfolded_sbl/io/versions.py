"""The stamp that every stored format carries."""

from pathlib import Path
from typing import Any

from .._base.errors import InputError

VERSIONS = {"model": 2, "checkpoint": 1, "run": 1, "point": 2, "estimate": 1, "site": 3, "pilots": 1}


def stamp(kind: str) -> dict[str, Any]:
    """The entries that mark a file as this `kind`, in today's version."""
    return {"format": f"unfolded-sbl {kind}", "version": VERSIONS[kind]}


def check_stamp(kind: str, content: Any, path: Path | str) -> None:
    """Raise unless `content` is of this `kind`, in a version that this release reads."""
    found = content.get("format") if isinstance(content, dict) else None
    if not isinstance(found, str) or found != stamp(kind)["format"]:
        actual = f"; it is an {found} file" if isinstance(found, str) and found.startswith("unfolded-sbl ") else ""
        raise InputError(f"{path} is not an unfolded-sbl {kind} file{actual}")
    version = content.get("version")
    if not isinstance(version, int) or not 1 <= version <= VERSIONS[kind]:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {VERSIONS[kind]}; upgrade unfolded-sbl"
        )
