"""A run's folder belongs to one set of settings, so that resuming never mixes results."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

from ..base.config import flatten
from ..base.errors import InputError
from .atomic import write_text
from .versions import check_stamp, stamp


class OtherSettingsError(InputError):
    """What is stored was made with other settings."""


def digest(settings: Any) -> str:
    """A short fingerprint of plain settings."""
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:10]


def file_digest(path: Path) -> str:
    """A short fingerprint of a file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:10]


def write_record(kind: str, path: Path, content: dict[str, Any]) -> None:
    """Save `content` as stamped JSON."""
    write_text(path, json.dumps({**stamp(kind), **content}, allow_nan=False))


def read_record(kind: str, path: Path) -> dict[str, Any]:
    """Load what `write_record` saved."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except ValueError:
        raise InputError(f"{path} is damaged; delete it to compute it again") from None
    check_stamp(kind, content, path)
    return content


def kept_point(path: Path, method: Any, measure: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """The point that `path` holds, which is measured and saved with the fingerprint `method` if it is not there yet."""
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        write_record("point", path, {"method": method, **measure()})
    return read_record("point", path)


def check_same(stored: dict[str, Any], wanted: dict[str, Any], what: str) -> None:
    """Raise unless the two settings are equal, and name the first differences."""
    old, new = flatten(stored), flatten(json.loads(json.dumps(wanted)))
    changed = [f"{key}={old.get(key)}, not {new.get(key)}" for key in {**old, **new} if old.get(key) != new.get(key)]
    if changed:
        raise OtherSettingsError(
            f"{what} was made with other settings ({'; '.join(changed[:3])}); choose another output_dir"
        )


def check_folder(folder: Path, settings: dict[str, Any]) -> dict[str, Any] | None:
    """Raise if `folder` belongs to other settings. Returns the configuration that last ran in it, if any has."""
    if not (folder / "run.json").is_file():
        return None
    record = read_record("run", folder / "run.json")
    check_same(record["settings"], settings, str(folder))
    return record["config"]


def claim(folder: Path, settings: dict[str, Any], config: dict[str, Any]) -> None:
    """Create `folder` for `settings` or check that it is theirs, and save the resolved `config` in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        check_folder(folder, settings)
        write_record("run", folder / "run.json", {"settings": settings, "config": config})
        write_text(folder / "config.yaml", yaml.safe_dump(config, sort_keys=False))
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
