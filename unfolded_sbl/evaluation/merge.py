"""Several runs as one table. Settings of the scene make its axis and panels, and those of a method its curves."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from .._base.config import CONF, flatten, read_yaml
from .._base.errors import InputError
from ..io.runs import SOURCES, digest, read_record
from ..reports.points import read_point
from ..reports.results import write_results
from ..reports.rows import read_table
from ..reports.views import POINT, nmse_views
from . import metrics
from .published import published
from .seeds import over_seeds, with_trials

#: These settings have a column of their own already, or do not bear on the numbers.
_UNSEEN = {"output_dir", "name", "threads", "trust", "array.antennas"}
_UNSEEN_IN_EVALUATIONS = _UNSEEN | {"pilots", "snr_db", "grid_points", "channel.clusters", "channel.sector_deg"}
_UNSEEN_IN_EVALUATIONS |= {"estimators", "trials", "metrics", "figure", "overlay", "device", SOURCES}
_UNSEEN_IN_TRAININGS = _UNSEEN | {"seed", "validation.pilots", "validation.snr_db", "validation.every"}
_UNSEEN_IN_TRAININGS |= {"checkpoint_every", "trainer.enable_progress_bar"}
#: Beside the keys that both commands have, these describe what a training is validated on.
_OF_THE_VALIDATION = ("array", "channel", "validation", "captures", "reading", "dataset", "site", "known_noise")
_SAME_SCORE = 1e-3  # relative: above the rounding of another thread count, and below what a plot shows


@dataclass(frozen=True)
class _Run:
    """A finished job. `settings` is its `config` under dotted keys, with the digest of the user's code and files."""

    name: str
    folder: Path
    config: dict[str, Any]
    settings: dict[str, Any]
    table: pd.DataFrame

    def cells(self, columns: dict[str, str]) -> dict[str, Any]:
        """The settings that `columns` name, each under its column."""
        return {name: _cell(self.settings.get(key)) for name, key in columns.items()}


def merge_runs(folder: Path, rivals: Sequence[str] = (), reference: Sequence[str] = ()) -> None:
    """Join the runs inside `folder`. Each setting that differs among them becomes a column.

    Of trainings, those that differ only in their seed become one, and `rivals` are scored on their validation sets.
    Each gets its difference from the curve that the `reference` words choose: a method's name, or column=value.
    """
    runs = _read_runs(folder)
    if "trainer" in runs[0].config:
        table, scene, variants = _trainings(runs, rivals, reference)
    elif rivals or reference:
        raise InputError("--rivals and --reference are for trainings; an evaluation takes estimators= and reference=")
    else:
        table, scene, variants = _evaluations(runs)
    shown = table.assign(published=published(table)) if all(run.config.get("overlay") for run in runs) else table
    scores = dict.fromkeys(name for run in runs for name in metrics.columns(run.config))
    print(f"Merged {len(runs)} runs.\n")
    write_results(folder, table, nmse_views(shown, list(scores), scene, _telling(table, scene, variants)))


def _read_runs(folder: Path) -> list[_Run]:
    """The evaluations inside `folder`, or the trainings if it has none."""
    records = {path.parent: read_record("run", path) for path in sorted(folder.glob("*/**/run.json"), key=_in_order)}
    evaluations = [job for job, record in records.items() if record["config"].get("kind") == "nmse"]
    jobs = evaluations or [job for job, record in records.items() if "trainer" in record["config"]]
    if not jobs:
        raise InputError(f"{folder} holds no folders of NMSE runs or trainings; give the output_dir of a --multirun")
    if (folder / "run.json").exists():
        raise InputError(f"{folder} is itself a run, whose results.csv a merge would replace")
    if unfinished := [job for job in jobs if not (job / "results.csv").exists()]:
        message = f"{len(unfinished)} of {len(jobs)} runs failed, are unfinished or have no validation"
        if unfinished == jobs:
            raise InputError(f"{message}; repeat the sweep to finish them")
        warnings.warn(f"{message}, and are left out: {', '.join(job.name for job in unfinished)}", stacklevel=1)
    runs = []
    for job in (job for job in jobs if job not in unfinished):
        config = records[job]["config"]
        sources = records[job]["settings"].get(SOURCES)
        settings = flatten(config) | {SOURCES: digest(sources) if sources else None}
        runs.append(_Run(job.relative_to(folder).as_posix(), job, config, settings, read_table(job / "results.csv")))
    return runs


def _in_order(path: Path) -> list[Any]:
    """A job's folder is named by its values, so this puts layers-2 before layers-12."""
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", str(path)))]


def _differing(runs: list[_Run], unseen: set[str], prefix: str) -> dict[str, str]:
    """A column for each setting that differs. One that shares its name with a column of the results gets `prefix`."""
    keys = dict.fromkeys(key for run in runs for key in run.settings if key not in unseen)
    differing = [key for key in keys if len({str(run.settings.get(key)) for run in runs}) > 1]
    taken = {"run", "seeds", *(name for run in runs for name in run.table)}
    return {f"{prefix}.{key}" if key in taken else key: key for key in differing}


def _evaluations(runs: list[_Run]) -> tuple[pd.DataFrame, list[str], list[str]]:
    """The table, and its columns of the scene and of the variants. An option under `models` is that method's alone."""
    columns = _differing(runs, _UNSEEN_IN_EVALUATIONS, "setting")
    table = pd.concat([run.table.assign(**run.cells(columns), run=run.name) for run in runs], ignore_index=True)
    variants = [name for name in columns if name.startswith("models.")]
    for name in variants:
        table[name] = table[name].where([f"{name}.".startswith(f"models.{method}.") for method in table.method])
    scene = [name for name in columns if name not in variants]
    scene += _telling(table, [*scene, *variants], ["trials"])
    table, variants = _without_repeats(table, scene, variants)
    return table, scene, variants


def _trainings(
    runs: list[_Run], rivals: Sequence[str], reference: Sequence[str]
) -> tuple[pd.DataFrame, list[str], list[str]]:
    """The same. Whatever does not change the validation set is a variant of the model."""
    from ..training.scores import SCORE_FILES, rival_trials, summary  # slow to load

    columns = _differing(runs, _UNSEEN_IN_TRAININGS, "training")
    of_the_scene = {*read_yaml(CONF / "_common.yaml"), *_OF_THE_VALIDATION}
    scene = {name: key for name, key in columns.items() if key.partition(".")[0] in of_the_scene}
    tables = []
    for run in runs:
        if reference and not (run.folder / SCORE_FILES[0]).exists():
            raise InputError(f"--reference needs each channel's error, which {run.folder} lacks; repeat its sweep")
        own = with_trials(run.table, read_point(run.folder / SCORE_FILES[0])) if reference else run.table
        tables.append(own.assign(**run.cells(columns), run=run.name, seed=run.config["seed"]))
    validated = {(str(run.cells(scene)), run.table[list(POINT)].to_csv()): run for run in runs}
    for run in validated.values() if rivals else ():
        trials = rival_trials(run.config, rivals)
        tables.append(with_trials(summary(trials), trials).assign(**run.cells(scene), run=run.name))
    table = pd.concat(tables, ignore_index=True)
    table, variants = _without_repeats(table, [*scene, "seed"], [name for name in columns if name not in scene])
    return over_seeds(table, [*POINT, *scene], ["method", *variants], reference), list(scene), variants


def _without_repeats(table: pd.DataFrame, scene: list[str], variants: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """One row for each point of each variant, and the columns that tell the variants apart.

    If two runs disagree at a point although no setting explains it, both stay, under the names of their folders.
    """
    repeats = table.groupby(["method", *POINT, *scene, *variants], sort=False, dropna=False, as_index=False)
    disagree = repeats.nmse.transform("max") > repeats.nmse.transform("min") * (1 + _SAME_SCORE)
    if disagree.any():
        table = table.assign(run=table.run.where(table.method.isin(table.method[disagree])))
        return _without_repeats(table, scene, [*variants, "run"]) if "run" not in variants else (table, variants)
    return repeats.first()[table.columns].drop(columns=[] if "run" in variants else "run"), variants


def _telling(table: pd.DataFrame, known: Sequence[str], columns: Sequence[str]) -> list[str]:
    """As few of `columns` as tell the rows apart, and the shortest, since a legend will name them."""
    keys = ["method", *POINT, *known]
    chosen: list[str] = []
    for name in sorted(columns, key=lambda name: (name == SOURCES, max(len(f"{name}{cell}") for cell in table[name]))):
        if table.duplicated([*keys, *chosen, name]).sum() < table.duplicated([*keys, *chosen]).sum():
            chosen.append(name)
    return [name for name in columns if name in chosen]


def _cell(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "null" if value is None else str(value)
