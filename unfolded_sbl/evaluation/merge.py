"""Several runs as one table and plot."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from scipy.special import stdtrit

from ..base.config import as_list, flatten
from ..base.errors import InputError
from ..drawing.style import save
from ..files.runs import read_record
from ..results.latex import write_tex
from ..results.rows import Row, group, read_rows, write_rows
from .metrics import column
from .plots import plot_nmse
from .scenario import AXES
from .table import format_table

# These have a column of their own already, or do not bear on the numbers.
_IGNORED = {*AXES, "estimators", "array.antennas", "channel.clusters", "channel.sector_deg", "trials"}
_IGNORED |= {"output_dir", "name", "figure", "overlay", "threads", "device", "trust", "metrics"}
_UNSEEN = {"seed", "output_dir", "name", "threads", "array.antennas", "validation.pilots", "validation.snr_db"}
_UNSEEN |= {"validation.every", "checkpoint_every", "trainer.enable_progress_bar"}
_OF_A_MODEL = ("model.", "trainer.", "learning_rate", "loss", "init", "inner_weight", "caution", "layers", "batch_size")
_POINT = ("method", "antennas", "clusters", "sector_deg", *AXES)

_Runs = dict[Path, dict[str, Any]]


def merge_runs(folder: Path, rivals: Sequence[str] = ()) -> None:
    """Join the runs inside `folder`. Each setting that differs among them becomes a column.

    Of trainings, those that differ only in their seed become one, and `rivals` are scored on their validation sets.
    """
    records = {path.parent: read_record("run", path)["config"] for path in sorted(folder.glob("*/**/run.json"))}
    runs = {run: config for run, config in records.items() if config.get("kind") == "nmse"}
    if rivals and runs:
        raise InputError("--rivals is for a sweep of trainings; an evaluation takes them as estimators")
    trained, runs = not runs, runs or {run: config for run, config in records.items() if "trainer" in config}
    if not runs:
        raise InputError(f"{folder} holds no folders of NMSE runs or trainings; give the output_dir of a --multirun")
    if (folder / "run.json").exists():
        raise InputError(f"{folder} is itself a run, whose results.csv a merge would replace")
    if unfinished := [run for run in runs if not (run / "results.csv").exists()]:
        raise InputError(
            f"{len(unfinished)} runs are unfinished or have no validation, {unfinished[0]} first; "
            "repeat the sweep to finish them"
        )
    found = {run: read_rows(run / "results.csv") for run in runs}
    rows, extra = _trainings(runs, found, rivals) if trained else _evaluations(runs, found)
    metrics = [
        column(name) for config in runs.values() for name in as_list(config.get("metrics", [])) if name != "nmse"
    ]
    write_rows(folder / "results.csv", rows)
    write_tex(folder / "results.tex", rows, list(dict.fromkeys(metrics)), extra)
    save(plot_nmse(rows, all(config.get("overlay") for config in runs.values()), extra), folder / "nmse")
    print(format_table(rows, extra))
    print(f"\nMerged {len(runs)} runs into results.csv, results.tex, nmse.png and nmse.pdf in {folder}")


def _differing(configs: Iterable[dict[str, Any]]) -> list[str]:
    flat = list(map(flatten, configs))
    keys = dict.fromkeys(key for config in flat for key in config)
    return [key for key in keys if len({str(config.get(key)) for config in flat}) > 1]


def _joined(runs: _Runs, found: dict[Path, list[Row]], extra: list[str]) -> list[Row]:
    return [row | {key: _cell(flatten(runs[run]).get(key)) for key in extra} for run in runs for row in found[run]]


def _evaluations(runs: _Runs, found: dict[Path, list[Row]]) -> tuple[list[Row], list[str]]:
    extra = [key for key in _differing(runs.values()) if key not in _IGNORED]
    rows = _joined(runs, found, extra)
    if any(len({row["trials"] for row in same}) > 1 for same in group(rows, [*_POINT, *extra]).values()):
        extra.append("trials")
    return [same[0] for same in group(rows, [*_POINT, *extra, "trials"]).values()], extra  # the rest repeat exactly


def _trainings(runs: _Runs, found: dict[Path, list[Row]], rivals: Sequence[str]) -> tuple[list[Row], list[str]]:
    """How a model is built and trained belongs to its name, unless that differs among its own runs."""
    models = group([{"name": found[run][0]["method"], "config": config} for run, config in runs.items()], ["name"])
    own = {key for same in models.values() for key in _differing(entry["config"] for entry in same)}
    extra = [key for key in _differing(runs.values()) if key in own or not key.startswith(_OF_A_MODEL)]
    extra = [key for key in extra if key not in _UNSEEN]
    rows = [_over_seeds(same) for same in group(_joined(runs, found, extra), [*_POINT, *extra]).values()]
    scenes = {tuple(_cell(flatten(config).get(key)) for key in extra): config for config in runs.values()}
    for values, config in scenes.items() if rivals else ():
        from ..training.scores import rival_rows  # slow to load

        rows += [row | {"seeds": 1} | dict(zip(extra, values, strict=True)) for row in rival_rows(config, rivals)]
    return rows, extra


def _over_seeds(rows: list[Row]) -> Row:
    """The mean NMSE, and Student's 95% interval for its logarithm."""
    merged = rows[0] | {key: fmean(row[key] for row in rows) for key in ("nmse", "nmse_median", "seconds_per_channel")}
    if len(rows) > 1:
        deviation = stdev(math.log(max(row["nmse"], 1e-30)) for row in rows) / len(rows) ** 0.5
        factor = math.exp(stdtrit(len(rows) - 1, 0.975) * deviation)
        merged |= {"nmse_low": merged["nmse"] / factor, "nmse_high": merged["nmse"] * factor}
    return merged | {"seeds": len(rows)}


def _cell(value: Any) -> Any:
    return (
        value if isinstance(value, int | float) and not isinstance(value, bool) else "" if value is None else str(value)
    )
