"""A trained model's scores on its validation set, as the rows of an evaluation."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from .._base.config import CONF, build, flatten, read_yaml
from .._base.randomness import global_streams
from ..channels import ChannelSource
from ..model.measurement import Measurement
from ..reports.latex import write_views
from ..reports.operations import operation_count
from ..reports.rows import write_rows
from ..reports.summary import by_point, given_to, parameter_count
from ..reports.views import in_order, nmse_views
from .task import Task
from .validation import metrics, monitored, score

#: In the order in which they are written, so that the last marks a finished run.
SCORE_FILES = ("results.tex", "results.csv")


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
    """The table of a trained model, unless `folder` has it, or no true channel is known."""
    tex, csv = (folder / name for name in SCORE_FILES)
    if (tex.exists() and csv.exists()) or not batches or batches[0].h is None:
        return
    table = in_order(by_point(_trials(task, batches, config), ["antennas", "pilots"]))
    write_views(tex, nmse_views(table)["nmse"])
    write_rows(csv, table, keep_earlier=True)


@torch.no_grad()
def _trials(task: Task, batches: list[Measurement], config: dict[str, Any]) -> pd.DataFrame:
    """A row for each channel. Given data have whatever SNR they have, so their rows name none."""
    is_given, snr_db = bool(config["captures"] or config["dataset"]), config["validation"]["snr_db"]
    source, tables, scores = None if is_given else build(config["channel"]), [], []
    for batch in batches:
        with global_streams(0):
            operations = operation_count(partial(task.estimate, batch[0]))  # it also fills the caches
        start = time.process_time()
        scores.append(score(task, batch))
        seconds = (time.process_time() - start) / len(batch)
        users = source.part("validate").users(batch.geometry) if isinstance(source, ChannelSource) else None
        columns = {
            "method": model_name(config["model"]),
            "antennas": batch.antennas,
            "snr_db": None if is_given else str(snr_db) if isinstance(snr_db, list) else snr_db,
            "pilots": batch.y.shape[1],
            "user": np.arange(len(batch)) % (users or len(batch)),
            "nmse": scores[-1].errors.tolist(),
            "seconds_per_channel": seconds,
            "needs": given_to(task.model, batch) or None,
            "parameters": parameter_count(task.model),
            "operations": operations,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True).assign(validation_loss=metrics(scores)[monitored(task)])
