"""A trained model's scores on its validation set, as the rows of an evaluation."""

import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from .._base.config import CONF, build, flatten, read_yaml
from .._base.errors import InputError
from .._base.randomness import global_streams
from ..channels import ChannelSource
from ..model.estimate import nmse
from ..model.estimator import needs_of
from ..model.measurement import Measurement
from ..registry.loading import load_estimator
from ..reports.latex import write_views
from ..reports.operations import operation_count
from ..reports.points import write_point
from ..reports.rows import write_rows
from ..reports.summary import by_point, given_to, parameter_count
from ..reports.views import in_order, nmse_views
from .setup import make_data
from .task import Task

#: In the order in which they are written, so that the last marks a finished run.
SCORE_FILES = ("points/validation.json", "results.tex", "results.csv")
_FITTED_BATCHES, _FITTED_AT_A_TIME = 8, 250  # a rival learns from as many channels as in an evaluation


def model_name(model: dict[str, Any]) -> str:
    """The name in conf/model that has the same blocks; or else that of the outermost class that is the user's."""

    def blocks(config: dict[str, Any]) -> dict[str, Any]:
        return {
            key: value
            for key, value in flatten(config).items()
            if key.endswith("_target_") or (key == "uplink" and value)
        }

    own = blocks(model)
    for path in sorted((CONF / "model").glob("*.yaml")):
        if blocks(read_yaml(path)) == own:
            return path.stem
    targets = [target for target in own.values() if isinstance(target, str)]
    return next((name for name in targets if not name.startswith("unfolded_sbl.")), targets[-1]).rpartition(".")[2]


def write_scores(folder: Path, task: Task, batches: list[Measurement], config: dict[str, Any]) -> None:
    """The table of a trained model, and the trials behind it, unless `folder` has them all."""
    label = model_name(config["model"])
    points, tex, csv = (folder / name for name in SCORE_FILES)
    if (points.exists() and tex.exists() and csv.exists()) or (
        trials := validation_trials(task, batches, label, config)
    ).empty:
        return
    table = summary(trials)
    write_point(points, label, {}, trials)
    write_views(tex, nmse_views(table)["nmse"])
    write_rows(csv, table, keep_earlier=True)


def summary(trials: pd.DataFrame) -> pd.DataFrame:
    """A row for each method and T, which starts with the columns of an evaluation's."""
    return in_order(by_point(trials, ["antennas", "pilots"]))


@torch.no_grad()
def validation_trials(task: Task, batches: list[Measurement], label: str, config: dict[str, Any]) -> pd.DataFrame:
    """A row for each channel whose truth is known. Given data have whatever SNR they have, so their rows name none."""
    is_given, snr_db = bool(config["captures"] or config["dataset"]), config["validation"]["snr_db"]
    source, tables = None if is_given else build(config["channel"]), [pd.DataFrame()]
    for batch in (batch for batch in batches if batch.h is not None):
        with global_streams(0):
            operations = operation_count(partial(task.estimate, batch[0]))  # it also fills the caches
        start = time.perf_counter()
        with global_streams(0):
            errors = nmse(task.estimate(batch).channel, batch.h).tolist()
        seconds = (time.perf_counter() - start) / len(batch)
        users = source.part("validate").users(batch.geometry) if isinstance(source, ChannelSource) else None
        columns = {
            "method": label,
            "antennas": batch.antennas,
            "snr_db": None if is_given else str(snr_db) if isinstance(snr_db, list) else snr_db,
            "pilots": batch.y.shape[1],
            "user": np.arange(len(batch)) % (users or len(batch)),
            "nmse": errors,
            "seconds_per_channel": seconds,
            "needs": given_to(task.model, batch) or None,
            "parameters": parameter_count(task.model),
            "operations": operations,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def rival_trials(config: dict[str, Any], names: Sequence[str]) -> pd.DataFrame:
    """Of estimators that are not trained here, on the validation set of a training."""
    rivals = {name: load_estimator(name) for name in names}
    config = config | {"model": {}, "mix": [], "batch_size": _FITTED_AT_A_TIME}
    data = make_data(config, any("uplink" in needs_of(model) for model in rivals.values()))
    for name, model in rivals.items():
        if "training data" in needs_of(model):
            _fit(name, model, [data.batch(number) for number in range(_FITTED_BATCHES)])
    batches = data.validation_batches()
    tables = [validation_trials(Task(model), batches, name, config) for name, model in rivals.items()]
    return pd.concat(tables, ignore_index=True)


def _fit(name: str, model: Any, batches: list[Measurement]) -> None:
    """Let a baseline learn from the channels of training `batches`."""
    first = batches[0]
    if first.h is None or any(batch.channel_shape != first.channel_shape for batch in batches):
        raise InputError(f"{name} learns from true channels of one shape, which this training lacks")
    channels = torch.cat([batch.h for batch in batches if batch.h is not None])
    with global_streams(0):
        model.fit(channels, first.geometry, first.channel_subcarriers, first.channel_times)
