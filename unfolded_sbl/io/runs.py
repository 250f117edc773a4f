"""A run's folder belongs to one set of settings, so that resuming never mixes results."""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import yaml

from .._base.config import effective, flatten
from .._base.errors import InputError
from .atomic import write_text
from .migrations import migrated, without_added_defaults
from .sources import file_digest as file_digest
from .sources import short_digest
from .versions import check_stamp, stamp

#: The key under which settings hold the digests of the user's modules and files, if they name any.
SOURCES = "sources"
_LOCK = ".lock"


class OtherSettingsError(InputError):
    """What is stored was made with other settings."""


def digest(settings: Any) -> str:
    """A short fingerprint of plain settings."""
    return short_digest(json.dumps(settings, sort_keys=True).encode())


def essential(config: Mapping[str, Any]) -> dict[str, Any]:
    """What tells `config` from that of another run, whichever release wrote either."""
    return without_added_defaults(effective(config))


def with_sources(settings: dict[str, Any], sources: dict[str, str]) -> dict[str, Any]:
    """`settings` with their `sources`. If there are none, they stay as earlier releases recorded them."""
    return settings | {SOURCES: sources} if sources else settings


def without_sources(settings: Mapping[str, Any]) -> dict[str, Any]:
    """What the user wrote, apart from what it names."""
    return {key: value for key, value in settings.items() if key != SOURCES}


def _changed_sources(stored: Mapping[str, Any] | None, wanted: Mapping[str, Any] | None) -> list[str]:
    old = (stored or {}).get(SOURCES, {})
    new = (wanted or {}).get(SOURCES, {})
    return [name for name in new if old.get(name) != new[name]]


def write_record(kind: str, path: Path, content: dict[str, Any]) -> None:
    """Save `content` as stamped JSON."""
    write_text(path, json.dumps({**stamp(kind), **content}, allow_nan=False))


def read_record(kind: str, path: Path) -> dict[str, Any]:
    """Load what `write_record` saved, in this release or an earlier one."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except ValueError:
        raise InputError(f"{path} is damaged; delete it to compute it again") from None
    check_stamp(kind, content, path)
    return migrated(kind, content)


def read_run(folder: Path) -> dict[str, Any] | None:
    """The `settings` that `folder` belongs to and the `config` that last ran in it, if any has."""
    return read_record("run", folder / "run.json") if (folder / "run.json").is_file() else None


def find_run(parent: Path, names: str, is_wanted: Callable[[dict[str, Any]], bool]) -> Path | None:
    """The first folder in `parent` that the pattern `names` matches, and whose record is wanted."""
    for path in sorted(parent.glob(f"{names}/run.json")):
        with suppress(InputError):  # a damaged neighbour is no reason to stop
            if is_wanted(read_record("run", path)):
                return path.parent
    return None


def check_same(stored: dict[str, Any], wanted: dict[str, Any], what: str) -> None:
    """Raise unless the two settings are equal but for their sources, and name the first differences."""
    old = flatten(without_sources(stored))
    new = flatten(json.loads(json.dumps(without_sources(wanted))))
    changed = [f"{key}={old.get(key)}, not {new.get(key)}" for key in {**old, **new} if old.get(key) != new.get(key)]
    if changed:
        raise OtherSettingsError(
            f"{what} was made with other settings ({'; '.join(changed[:3])}); choose another output_dir"
        )


def check_folder(folder: Path, settings: dict[str, Any]) -> dict[str, Any] | None:
    """Raise if `folder` belongs to other settings. Returns the configuration that last ran in it, if any has."""
    if (record := read_run(folder)) is None:
        return None
    check_same(record["settings"], settings, str(folder))
    changed = _changed_sources(record["settings"], settings)
    if changed and SOURCES in record["settings"]:
        raise OtherSettingsError(
            f"{folder} was made before {', '.join(changed)} changed; undo the change, or choose another output_dir"
        )
    if changed:
        warnings.warn(
            f"{folder} is from a release that kept no record of {', '.join(changed)}; "
            "if you have changed that since, choose another output_dir",
            stacklevel=1,
        )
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


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Keep other runs out of `folder`. The system drops the lock when a process dies, so a killed run can resume.

    A run that stops before it has written anything leaves no folder behind.
    """
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    lock = filelock.FileLock(folder / _LOCK, timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"another run is using {folder}; wait for it to end, or choose another output_dir") from None
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    try:
        for leftover in (*folder.glob(".*.partial"), *folder.glob("points/.*.partial")):  # of a run that was killed
            leftover.unlink()
        yield
    finally:
        lock.release()
        with suppress(OSError):  # a parent may hold other runs by now
            if all(path.name == _LOCK for path in folder.iterdir()):
                (folder / _LOCK).unlink(missing_ok=True)
                for path in created:
                    path.rmdir()
