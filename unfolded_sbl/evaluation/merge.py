"""Several runs as one table. Settings of the scene make its axis and panels, and those of a method its curves."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from .._base.errors import InputError
from ..io.runs import SOURCES
from ..reports.results import write_results
from ..reports.rows import read_table, write_rows
from ..reports.summary import decibels
from ..reports.views import POINT, nmse_views
from . import metrics
from .jobs import Job, differing, having, read_jobs, telling
from .published import published

#: These settings of an evaluation have a column of their own already, or do not bear on the numbers.
_UNSEEN = {"pilots", "snr_db", "grid_points", "array.antennas", "channel.clusters", "channel.sector_deg"}
_UNSEEN |= {"estimators", "trials", "metrics", "figure", "overlay", "device", SOURCES}
_SAME_SCORE = 1e-3  # relative: above the rounding of another thread count, and below what a plot shows


def merge_runs(folder: Path) -> None:
    """Join the evaluations inside `folder`; or if it has none, rank its trainings."""
    if (folder / "run.json").exists():
        raise InputError(f"{folder} is itself a run, whose results.csv a merge would replace")
    jobs = read_jobs([folder])
    if evaluations := [job for job in jobs if job.config.get("kind") == "nmse"]:
        _join(folder, having(evaluations, "results.csv"))
    elif trainings := [job for job in jobs if job.is_training]:
        _rank(folder, having(trainings, "results.csv"))
    else:
        raise InputError(f"{folder} holds no folders of NMSE runs or trainings; give the output_dir of a --multirun")


def _stacked(folder: Path, jobs: list[Job], unseen: Collection[str], prefix: str) -> tuple[pd.DataFrame, list[str]]:
    """The rows of all, and a column for each setting that differs. One whose name the results have gets `prefix`."""
    tables = [
        read_table(job.folder / "results.csv").assign(run=job.folder.relative_to(folder).as_posix()) for job in jobs
    ]
    taken = {name for table in tables for name in table}
    columns = {f"{prefix}.{key}" if key in taken else key: key for key in differing(jobs, unseen)}
    for job, table in zip(jobs, tables, strict=True):
        for name, key in columns.items():
            table[name] = _cell(job.settings.get(key))
    return pd.concat(tables, ignore_index=True), list(columns)


def _join(folder: Path, jobs: list[Job]) -> None:
    """An option under `models` is that method's alone, and every other setting describes the scene."""
    table, columns = _stacked(folder, jobs, _UNSEEN, "setting")
    variants = [name for name in columns if name.startswith("models.")]
    for name in variants:
        table[name] = table[name].where(
            [f"{name}.".startswith(f"models.{own.partition(',')[0]}.") for own in table.method]
        )
    scene = [name for name in columns if name not in variants]
    scene += telling(table, ["method", *POINT, *columns], ["trials"])
    table, variants = _without_repeats(table, scene, variants)
    shown = table.assign(published=published(table)) if all(job.config.get("overlay") for job in jobs) else table
    scores = dict.fromkeys(name for job in jobs for name in metrics.columns(job.config))
    curves = telling(table, ["method", *POINT, *scene], variants)
    print(f"Merged {len(jobs)} runs.\n")
    write_results(folder, table, nmse_views(shown, list(scores), scene, curves))


def _rank(folder: Path, jobs: list[Job]) -> None:
    """By the loss that a search minimises. Runs that did not record it come last."""
    table = _stacked(folder, jobs, (), "training")[0]
    runs = table.reindex(columns=["run", "validation_loss", "nmse"]).groupby("run").mean()
    runs = runs.assign(nmse_db=decibels(runs.pop("nmse"))).sort_values(["validation_loss", "nmse_db"])
    write_rows(folder / "results.csv", table.set_index("run").loc[runs.index].reset_index(), keep_earlier=True)
    print(runs.rename_axis(None).to_string(float_format="{:.4g}".format, na_rep=""))
    print(f"\nWrote results.csv in {folder}. The first network is {folder / runs.index[0] / 'model.pt'}")
    print(f"For a figure on test channels, give sbl-evaluate 'estimators=[offgrid,{folder}]'.")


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


def _cell(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "null" if value is None else str(value)
