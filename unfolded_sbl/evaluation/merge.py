"""Several runs as one table and plot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from scipy.special import stdtrit

from .._base.config import as_list, flatten
from .._base.errors import InputError
from ..io.runs import SOURCES, digest, read_record
from ..reports.latex import write_tex
from ..reports.rows import Row, group, read_rows, write_rows
from ..reports.style import save
from .metrics import column
from .plots import plot_nmse
from .scenario import AXES
from .table import format_table

# Of an evaluation's settings, these have a column of their own already, or do not bear on the numbers.
_IGNORED = {*AXES, "estimators", "array.antennas", "channel.clusters", "channel.sector_deg", "trials"}
_IGNORED |= {"output_dir", "name", "figure", "overlay", "threads", "device", "trust", "metrics"}
# The same of a training's. Those that choose the validation points have columns.
_VALIDATION_POINTS = ("array.antennas", "validation.pilots", "validation.snr_db")
_UNSEEN = {*_VALIDATION_POINTS, "seed", "output_dir", "name", "threads"}
_UNSEEN |= {"validation.every", "checkpoint_every", "trainer.enable_progress_bar"}
_OF_A_MODEL = ("model.", "trainer.", "learning_rate", "loss", "init", "inner_weight", "caution", "layers", "batch_size")
_POINT = ("method", "antennas", "clusters", "sector_deg", *AXES)
_SEED = "seed of the run"  # in a training's rows, until their mean is taken
_ADDED = ("run", "seeds")  # the columns that merging may add
_SAME_SCORE = 1e-3  # relative: above the rounding of another thread count, and below what a plot shows


@dataclass(frozen=True)
class _Run:
    """A finished job. `settings` is its `config` under dotted keys, with the digest of the user's code and files."""

    name: str
    config: dict[str, Any]
    settings: dict[str, Any]
    rows: list[Row]

    def cells(self, columns: dict[str, str]) -> Row:
        """The settings that `columns` name, each under its column."""
        return {name: _cell(self.settings.get(key)) for name, key in columns.items()}


def merge_runs(folder: Path, rivals: Sequence[str] = ()) -> None:
    """Join the runs inside `folder`. Each setting that differs among them becomes a column.

    Of trainings, those that differ only in their seed become one, and `rivals` are scored on their validation sets.
    """
    runs = _read_runs(folder)
    if "trainer" in runs[0].config:
        rows, extra = _trainings(runs, rivals)
    elif rivals:
        raise InputError("--rivals is for a sweep of trainings; an evaluation takes them as estimators")
    else:
        rows, extra = _evaluations(runs)
    metrics = [column(name) for run in runs for name in as_list(run.config.get("metrics", [])) if name != "nmse"]
    write_rows(folder / "results.csv", rows)
    write_tex(folder / "results.tex", rows, list(dict.fromkeys(metrics)), extra)
    save(plot_nmse(rows, all(run.config.get("overlay") for run in runs), extra), folder / "nmse")
    print(format_table(rows, extra))
    print(f"\nMerged {len(runs)} runs into results.csv, results.tex, nmse.png and nmse.pdf in {folder}")


def _read_runs(folder: Path) -> list[_Run]:
    """The evaluations inside `folder`, or the trainings if it has none."""
    records = {path.parent: read_record("run", path) for path in sorted(folder.glob("*/**/run.json"))}
    evaluations = [job for job, record in records.items() if record["config"].get("kind") == "nmse"]
    jobs = evaluations or [job for job, record in records.items() if "trainer" in record["config"]]
    if not jobs:
        raise InputError(f"{folder} holds no folders of NMSE runs or trainings; give the output_dir of a --multirun")
    if (folder / "run.json").exists():
        raise InputError(f"{folder} is itself a run, whose results.csv a merge would replace")
    if unfinished := [job for job in jobs if not (job / "results.csv").exists()]:
        raise InputError(
            f"{len(unfinished)} runs are unfinished or have no validation, {unfinished[0]} first; "
            "repeat the sweep to finish them"
        )
    runs = []
    for job in jobs:
        config = records[job]["config"]
        sources = records[job]["settings"].get(SOURCES)
        settings = flatten(config) | {SOURCES: sources and digest(sources)}
        runs.append(_Run(job.relative_to(folder).as_posix(), config, settings, read_rows(job / "results.csv")))
    return runs


def _differing(runs: list[_Run]) -> list[str]:
    keys = dict.fromkeys(key for run in runs for key in run.settings if key != SOURCES)
    return [key for key in keys if len({str(run.settings.get(key)) for run in runs}) > 1]


def _columns(runs: list[_Run], keys: list[str], prefix: str) -> dict[str, str]:
    """A column for each setting. One that shares its name with a column of the results gets `prefix`.

    It needs none if the results' column says the same.
    """
    taken = {*_ADDED, *(name for run in runs for row in run.rows for name in row)}
    keys = [
        key for key in keys if any(row.get(key) != _cell(run.settings.get(key)) for run in runs for row in run.rows)
    ]
    return {f"{prefix}.{key}" if key in taken else key: key for key in keys}


def _evaluations(runs: list[_Run]) -> tuple[list[Row], list[str]]:
    columns = _columns(runs, [key for key in _differing(runs) if key not in _IGNORED], "setting")
    rows = [row | run.cells(columns) | {"run": run.name} for run in runs for row in run.rows]
    extra = list(columns)
    if any(len({row["trials"] for row in same}) > 1 for same in group(rows, [*_POINT, *extra]).values()):
        extra.append("trials")
    return _without_repeats(rows, extra)


def _trainings(runs: list[_Run], rivals: Sequence[str]) -> tuple[list[Row], list[str]]:
    """How a model is built and trained belongs to its name, unless that differs among its own runs."""
    names = dict.fromkeys(run.rows[0]["method"] for run in runs)
    models = [[run for run in runs if run.rows[0]["method"] == name] for name in names]
    within_a_model = {key for same in models for key in _differing(same)}
    keys = [key for key in _differing(runs) if key in within_a_model or not key.startswith(_OF_A_MODEL)]
    keys = [key for key in keys if key not in _UNSEEN]
    if any(_were_edited(same, keys) for same in models):
        keys.append(SOURCES)
    columns = _columns(runs, keys, "training")
    rows = [row | run.cells(columns) | {"run": run.name, _SEED: run.config["seed"]} for run in runs for row in run.rows]
    rows += _rival_rows(runs, columns, rivals)
    rows, extra = _without_repeats(rows, list(columns), apart=_SEED)
    return [_over_seeds(same) for same in group(rows, [*_POINT, *extra]).values()], extra


def _were_edited(runs: list[_Run], keys: list[str]) -> bool:
    """Whether runs that agree in `keys`, and would pass for seeds of one, had other code or files."""
    recorded = [{key: str(run.settings.get(key)) for key in (*keys, SOURCES)} for run in runs if run.settings[SOURCES]]
    return len(group(recorded, [*keys, SOURCES])) > len(group(recorded, keys))


def _rival_rows(runs: list[_Run], columns: dict[str, str], rivals: Sequence[str]) -> list[Row]:
    """At every point at which a run was validated."""
    if not rivals:
        return []
    from ..training.scores import rival_rows  # slow to load

    keys = (*columns.values(), *_VALIDATION_POINTS, "pilots")  # given or learned pilots set the validation's T
    scenes = {tuple(str(run.settings.get(key)) for key in keys): run for run in runs}
    return [
        row | run.cells(columns) | {"run": run.name, _SEED: None}
        for run in scenes.values()
        for row in rival_rows(run.config, rivals)
    ]


def _without_repeats(rows: list[Row], extra: list[str], apart: str = "method") -> tuple[list[Row], list[str]]:
    """One row for each point and each value under `apart`, and the columns that tell the points apart.

    If two runs disagree at a point although no setting explains it, both stay, under the names of their folders.
    """
    repeats = group(rows, [*_POINT, *extra, apart]).values()
    if any(not math.isclose(row["nmse"], same[0]["nmse"], rel_tol=_SAME_SCORE) for same in repeats for row in same):
        return rows, [*extra, "run"]
    joined = [{key: value for row in same for key, value in row.items() if key != "run"} for same in repeats]
    return joined, extra


def _over_seeds(rows: list[Row]) -> Row:
    """The mean NMSE, and Student's 95% interval for its logarithm."""
    merged = {key: value for key, value in rows[0].items() if key != _SEED}
    merged |= {key: fmean(row[key] for row in rows) for key in ("nmse", "nmse_median", "seconds_per_channel")}
    if len(rows) > 1:
        deviation = stdev(math.log(max(row["nmse"], 1e-30)) for row in rows) / len(rows) ** 0.5
        factor = math.exp(stdtrit(len(rows) - 1, 0.975) * deviation)
        merged |= {"nmse_low": merged["nmse"] / factor, "nmse_high": merged["nmse"] * factor}
    return merged | {"seeds": len(rows)}


def _cell(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else str(value)
