"""Several runs as one table and plot."""

from pathlib import Path
from typing import Any

from ..base.config import flatten
from ..base.errors import InputError
from ..drawing.style import save
from ..files.runs import read_record
from .plots import plot_nmse
from .scenario import AXES
from .table import Row, format_table, group, read_rows, write_rows

# These have a column of their own already, or do not bear on the numbers.
_IGNORED = {*AXES, "estimators", "array.antennas", "channel.clusters", "channel.sector_deg", "trials"}
_IGNORED |= {"output_dir", "name", "figure", "overlay", "threads", "device", "trust"}


def merge_runs(folder: Path) -> None:
    """Join the runs inside `folder`. Each setting that differs among them becomes a column."""
    records = {path.parent: read_record("run", path)["config"] for path in sorted(folder.glob("*/**/run.json"))}
    runs = {run: flatten(config) for run, config in records.items() if config.get("kind") == "nmse"}
    if not runs:
        raise InputError(f"{folder} holds no folders of NMSE runs; give the output_dir of a --multirun")
    if (folder / "run.json").exists():
        raise InputError(f"{folder} is itself a run, whose results.csv a merge would replace")
    unfinished = [run for run in runs if not (run / "results.csv").exists()]
    if unfinished:
        raise InputError(
            f"{len(unfinished)} runs are unfinished, {unfinished[0]} first; repeat the sweep to finish them"
        )
    keys = dict.fromkeys(key for config in runs.values() for key in config if key not in _IGNORED)
    extra = [key for key in keys if len({str(config.get(key)) for config in runs.values()}) > 1]
    rows: list[Row] = [
        row | {key: _cell(config.get(key)) for key in extra}
        for run, config in runs.items()
        for row in read_rows(run / "results.csv")
    ]
    point = ["method", "antennas", "clusters", "sector_deg", *AXES, *extra]
    if any(len({row["trials"] for row in same}) > 1 for same in group(rows, point).values()):
        extra.append("trials")
    rows = [same[0] for same in group(rows, [*point, "trials"]).values()]  # what is left repeats exactly
    write_rows(folder / "results.csv", rows)
    save(plot_nmse(rows, all(config["overlay"] for config in runs.values()), extra), folder / "nmse")
    print(format_table(rows, extra))
    print(f"\nMerged {len(runs)} runs into results.csv, nmse.png and nmse.pdf in {folder}")


def _cell(value: Any) -> Any:
    return (
        value if isinstance(value, int | float) and not isinstance(value, bool) else "" if value is None else str(value)
    )
