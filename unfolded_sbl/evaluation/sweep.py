"""The one loop under every experiment. Each point is measured once, and stored under all that it depends on."""

import itertools
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from torch import Tensor
from tqdm import tqdm

from .._base.config import as_list
from .._base.errors import InputError
from ..io.runs import digest
from ..io.sources import code_digests, file_digests, package_digest
from ..reports.points import point_path, read_point, write_point
from .methods import Method

Config = dict[str, Any]
#: A case is a change to the configuration. A text in place of a method names a reference, which has no model.
Point = tuple[Config, Method | str]
#: Yields the scores of some trials at a time: under each column's name, a value for each trial or one for all.
Measure = Callable[[Config, Any], Iterable[Mapping[str, Any]]]

#: These say where a run goes, how it is shown, and which methods it has. A measure is not given them.
_UNREAD = ("name", "output_dir", "threads", "figure", "overlay", "reference", "estimators", "models", "trust")


def sweep(config: Config, points: Iterable[Point], measure: Measure, folder: Path) -> pd.DataFrame:
    """A row for each trial of each point: its method, its case, and its scores.

    `measure` is given a configuration and a method, and must read nothing else. A point's key holds both whole, with
    the digests of the code and the files that they name. So no stored point is taken for that of another case.
    """
    points, config = list(points), what_is_read(config)
    sources = _sources([config, *(case for case, _ in points)], measure)
    optional = {str(method) for _, method in points if isinstance(method, Method) and method.optional}
    tables: list[tuple[str, pd.DataFrame]] = []
    left_out, reused, resumed = set[str](), 0, any(folder.glob("points/*.json"))
    for case, method in (progress := tqdm(points, unit="point", smoothing=0)):
        label = str(method)
        if label in left_out:
            continue
        progress.set_postfix_str(label)
        settings = method.narrowed(config | case) if isinstance(method, Method) else config | case
        model = method.fingerprint() if isinstance(method, Method) else None
        path = point_path(folder, label, digest([measure.__qualname__, label, model, settings, sources]))
        reused += path.exists()
        try:
            if not path.exists():
                scores = pd.concat([_as_table(part) for part in measure(settings, method)])
                write_point(path, label, {key: settings[key] for key in case}, scores)
        except InputError as error:
            # Nobody asked for a default method, so the run goes on without one that cannot serve it.
            if label not in optional or optional <= left_out | {label}:
                raise
            tqdm.write(f"{label} is left out: {error}")
            left_out.add(label)
        else:
            tables.append((label, read_point(path, case)))
    if resumed:
        print(f"Reused {reused} of {len(points)} points, whose settings and code were unchanged.", file=sys.stderr)
    return pd.concat([table for label, table in tables if label not in left_out], ignore_index=True)


def crossed(methods: Iterable[Method | str], **axes: Any) -> list[Point]:
    """Each method at each combination of the values of the `axes`, of which each is one value or a list."""
    cases = [dict(zip(axes, values, strict=True)) for values in itertools.product(*map(as_list, axes.values()))]
    return [(case, method) for method in methods for case in cases]


def what_is_read(config: Config) -> Config:
    """The keys on which a score can depend."""
    return {key: value for key, value in config.items() if key not in _UNREAD}


def _sources(configs: list[Config], measure: Measure) -> dict[str, str]:
    functions = [f"{measure.__module__}.{measure.__name__}", *as_list(configs[0].get("metrics", []))]
    return {"unfolded_sbl": package_digest()} | code_digests(configs, functions) | file_digests(configs)


def _as_table(scores: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame({name: own.tolist() if isinstance(own, Tensor) else own for name, own in scores.items()})
