"""points/*.json: the scores of each trial, for one method in one case."""

import itertools
import math
import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from .._base.config import as_list
from .._base.errors import InputError
from ..io.runs import digest, read_record, read_run, write_record
from ..io.sources import package_digest

_NOT_SCORES = ("format", "version", "about")
_LONGEST_LABEL = 40  # characters in a file's name


def point_path(folder: Path, label: str, key: str) -> Path:
    """Where a run keeps the point with this `key`."""
    return folder / "points" / f"{re.sub(r'[^A-Za-z0-9_]+', '_', label)[-_LONGEST_LABEL:]}-{key}.json"


def write_point(path: Path, label: str, case: dict[str, Any], scores: pd.DataFrame) -> None:
    """Save a list for each column of `scores`, with null where a trial has no value."""
    columns = scores.astype(object).where(scores.notna(), None).to_dict("list")
    about = {"method": label, "case": case, "package": package_digest()}
    path.parent.mkdir(parents=True, exist_ok=True)
    write_record("point", path, columns | {"about": about})


def read_point(path: Path, case: dict[str, Any] | None = None) -> pd.DataFrame:
    """A row for each trial, with the method and the `case`; by default, the case in which it was measured.

    A score takes the place of the method or of a setting that has its name.
    """
    record = read_record("point", path)
    scores = pd.DataFrame({name: pd.Series(own) for name, own in record.items() if name not in _NOT_SCORES})
    labels = {"method": record["about"]["method"]} | (record["about"]["case"] if case is None else case)
    columns = {name: value for name, value in labels.items() if not isinstance(value, list | dict)}
    table = pd.DataFrame(columns | dict(scores.items()), index=scores.index)
    return table.assign(**{name: math.nan for name, column in table.items() if column.isna().all()})


def read_points(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """Every trial that a run's folder holds, whichever release measured it.

    A folder keeps the points of earlier code and settings too. `file` tells the points apart, and `package` the code.
    """
    paths = sorted(Path(folder).glob("**/points/*.json"))
    if not paths:
        raise InputError(f"{folder} holds no points; give the output_dir of an evaluation")
    named = _named_by_version_1(Path(folder))
    return pd.concat(
        [
            read_point(path, named.get(path)).assign(
                package=read_record("point", path)["about"]["package"], file=path.name
            )
            for path in paths
        ],
        ignore_index=True,
    )


def _named_by_version_1(folder: Path) -> dict[Path, dict[str, Any]]:
    """Version 1 kept the method and the case of an NMSE experiment only as a digest in the name of the file."""
    if (run := read_run(folder)) is None or run["config"].get("kind") != "nmse":
        return {}
    config, cases = run["config"], {}
    metrics = [name for name in as_list(config.get("metrics", [])) if name not in ("nmse", "beamforming_gain")]
    axes = {key: as_list(config[key]) for key in ("pilots", "snr_db", "grid_points")}
    axes["grid_points"] = [*axes["grid_points"], None]
    for label, *values in itertools.product(as_list(config["estimators"]), *axes.values()):
        path = point_path(folder, str(label), digest([label, *values, *metrics]))
        cases[path] = {"method": label} | dict(zip(axes, values, strict=True))
    return cases
