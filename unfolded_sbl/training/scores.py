"""A trained model's scores on its validation set, as the rows of an evaluation."""

import time
from collections.abc import Sequence
from typing import Any

import torch

from .._base.config import CONF, flatten, read_yaml
from .._base.randomness import global_streams
from ..model.estimate import nmse
from ..model.estimator import needs_of
from ..model.measurement import Measurement
from ..registry.loading import load_estimator
from ..reports.rows import Row
from ..reports.summary import parameter_count, summarise
from .setup import make_data
from .task import Task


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


def validation_snr(config: dict[str, Any]) -> Any:
    """In dB. Given data have whatever SNR they have, so their rows name none."""
    return "" if config["captures"] or config["dataset"] else config["validation"]["snr_db"]


@torch.no_grad()
def validation_rows(task: Task, batches: list[Measurement], label: str, snr_db: Any) -> list[Row]:
    """One for each batch that has its true channels."""
    rows = []
    for batch in batches:
        if batch.h is not None:
            start = time.perf_counter()
            with global_streams(0):
                errors = nmse(task.estimate(batch).channel, batch.h).tolist()
            setting = {
                "antennas": batch.antennas,
                "clusters": "",
                "sector_deg": "",
                "snr_db": str(snr_db) if isinstance(snr_db, list) else snr_db,
            }
            rows.append(
                {"figure": "", "method": label, **setting, "pilots": batch.y.shape[1], "grid_points": ""}
                | summarise(errors)
                | {"parameters": parameter_count(task.model)}
                | {"seconds_per_channel": (time.perf_counter() - start) / len(batch), "trials": len(batch), "needs": ""}
            )
    return rows


def rival_rows(config: dict[str, Any], names: Sequence[str]) -> list[Row]:
    """Of estimators that are not trained here, on the validation set of a training."""
    rivals = {name: load_estimator(name) for name in names}
    data = make_data(config | {"model": {}}, any("uplink" in needs_of(model) for model in rivals.values()))
    batches, snr_db = data.validation_batches(), validation_snr(config)
    return [row for name, model in rivals.items() for row in validation_rows(Task(model), batches, name, snr_db)]
