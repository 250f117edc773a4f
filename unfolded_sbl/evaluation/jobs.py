"""The runs that a sweep has left in its folder, and the settings that tell them apart."""

import re
import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from .._base.config import flatten
from .._base.errors import InputError
from ..io.runs import SOURCES, digest, read_record
from ..reports.style import phrase

#: These settings do not bear on the numbers.
_IDLE = {"output_dir", "name", "threads", "trust", "checkpoint_every", "trainer.enable_progress_bar"}


@dataclass(frozen=True)
class Job:
    """A run. `settings` is its `config` under dotted keys, with the digest of the user's code and files."""

    folder: Path
    config: dict[str, Any]
    settings: dict[str, Any]

    @property
    def is_training(self) -> bool:
        return "trainer" in self.config


def read_jobs(folders: Iterable[Path]) -> list[Job]:
    """The runs in `folders`, at any depth."""
    jobs = []
    for path in sorted((path for folder in folders for path in folder.glob("**/run.json")), key=_in_order):
        record = read_record("run", path)
        sources = record["settings"].get(SOURCES)
        settings = flatten(record["config"]) | {SOURCES: digest(sources) if sources else None}
        jobs.append(Job(path.parent, record["config"], settings))
    return jobs


def _in_order(path: Path) -> list[Any]:
    """A job's folder is named by its values, so this puts layers-2 before layers-12."""
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", str(path)))]


def having(jobs: list[Job], file: str) -> list[Job]:
    """Those that got as far as writing `file`. A warning names the others."""
    lacking = [job.folder.name for job in jobs if not (job.folder / file).exists()]
    message = f"{len(lacking)} of {len(jobs)} runs have written no {file}"
    if len(lacking) == len(jobs):
        raise InputError(f"{message}; repeat the sweep to finish them")
    if lacking:
        warnings.warn(f"{message}, and are left out: {', '.join(lacking)}", stacklevel=1)
    return [job for job in jobs if (job.folder / file).exists()]


def differing(jobs: list[Job], unseen: Collection[str] = ()) -> list[str]:
    """The keys of the settings on which they do not all agree."""
    keys = dict.fromkeys(key for job in jobs for key in job.settings if key not in _IDLE and key not in unseen)
    return [key for key in keys if len({str(job.settings.get(key)) for job in jobs}) > 1]


def telling(table: pd.DataFrame, known: Sequence[str], columns: Sequence[str]) -> list[str]:
    """As few of `columns` as tell apart the rows that agree in those `known`; the shortest, for a legend."""

    def cost(name: str) -> tuple[bool, int, int]:
        return name == SOURCES, -table[name].nunique(), max(len(phrase(name, cell)) for cell in table[name])

    chosen: list[str] = []
    for name in sorted(columns, key=cost):
        if table.duplicated([*known, *chosen, name]).sum() < table.duplicated([*known, *chosen]).sum():
            chosen.append(name)
    return [name for name in columns if name in chosen]


def trained_variants(folders: Sequence[Path]) -> dict[str, dict[int, Path]]:
    """Under a name for each variant that was trained in `folders`, the model.pt of each of its seeds."""
    from ..training.scores import model_name  # slow to load

    trainings = [job for job in read_jobs(folders) if job.is_training]
    if not trainings:
        raise InputError(f"{folders[0]} holds no training; give the output_dir of one, or of a sweep")
    models: dict[str, list[Job]] = {}
    for job in having(trainings, "model.pt"):
        models.setdefault(model_name(job.config["model"]), []).append(job)
    variants: dict[str, dict[int, Path]] = {}
    for model, jobs in models.items():
        keys = differing(jobs, ["seed"])
        table = pd.DataFrame(
            {key: [str(job.settings.get(key)) for job in jobs] for key in keys} | {"method": model}, range(len(jobs))
        )
        named = telling(table, ["method"], keys)
        for job, row in zip(jobs, table.to_dict("records"), strict=True):
            name = ", ".join([model, *(phrase(key, row[key]) for key in named)])
            variants.setdefault(name, {})[job.config["seed"]] = job.folder / "model.pt"
    return variants
