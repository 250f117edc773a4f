"""The estimators that a run compares."""

import warnings
import zlib
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import nn
from tqdm import tqdm

from .._base.config import CONF, as_list, merge, read_yaml
from .._base.errors import InputError
from .._base.precision import in_precision
from .._base.randomness import global_streams
from ..io.runs import with_sources
from ..io.sources import code_digests, file_digest, file_digests
from ..model.estimate import Estimate
from ..model.estimator import needs_of, run_without_truth
from ..model.measurement import Measurement
from ..registry.loading import Blueprint, estimator_names
from ..training.inputs import input_for
from .scenario import Scenario

_SEEDING_ENTRIES = 64  # of y: enough to tell batches apart, and too few to add to a method's time


class Method:
    """One entry of `estimators`: a name, a model.pt, or a label that `models` defines."""

    def __init__(self, label: str, config: dict[str, Any]) -> None:
        self.label, self._trust = label, as_list(config["trust"])
        self._dtype = torch.float64 if config["precision"] == 64 else torch.float32
        entry = config["models"].get(label, {})
        self._options: dict[str, Any] = dict(entry) if isinstance(entry, dict) else {"model": str(entry)}
        #: A name stands for this release's defaults and weights, which an earlier one may not have had.
        self.by_name = "_target_" not in self._options and self._options.get("model", label) in estimator_names()
        if "_target_" in self._options:
            self._blueprint, self._options = Blueprint(self._options), {}
        else:
            self._blueprint = Blueprint.find(self._options.pop("model", label), self._options.pop("pretrained", True))
        self.optional = config["estimators"] in _default_lists()
        self._models: dict[int | None, nn.Module] = {}
        self.needs: tuple[str, ...] = needs_of(self._build(None))
        self._seed = config["seed"]
        self._sources = self._find_sources(config)

    def _find_sources(self, config: dict[str, Any]) -> dict[str, str]:
        """The user's code and files that its scores depend on: its own, the channel's and the metrics'."""
        model = merge(self._blueprint.config, self._options)
        code = code_digests([model, config["array"], config["channel"]], as_list(config.get("metrics", [])))
        return code | file_digests({key: value for key, value in model.items() if key != "site"})

    def grid_points(self, wanted: int | None) -> int | None:
        """The run's grid size if it applies: to a model whose configuration leaves `grid_points` null."""
        return wanted if merge(self._blueprint.config, self._options).get("grid_points", 0) is None else None

    def fingerprint(self) -> dict[str, Any]:
        """Everything about the model that its results depend on."""
        path: Path | None = self._blueprint.path if self._blueprint.weights is not None else None
        site = {"site": file_digest(Path(self._options["site"]))} if self._options.get("site") else {}
        model = {"model": merge(self._blueprint.config, self._options), "weights": path and file_digest(path), **site}
        return with_sources(model, self._sources)

    def _build(self, grid_points: int | None) -> nn.Module:
        size = {} if grid_points is None else {"grid_points": grid_points}
        with global_streams(0):  # so that a module without weights is the same after a resume
            model = self._blueprint.build({**self._options, **size}, self._trust)
        if not isinstance(model, nn.Module):
            raise InputError(f"{self.label} must be a torch.nn.Module, not a {type(model).__name__}")
        return in_precision(model, self._dtype).eval()

    def model(self, grid_points: int | None, scenario: Scenario) -> nn.Module:
        """The estimator, fitted to the scenario's training channels if it learns from them."""
        size = self.grid_points(grid_points)
        if size not in self._models:
            model: Any = self._build(size).to(scenario.device)
            if "training data" in self.needs:
                with global_streams(self._seed):
                    scenario.fit(model)
            self._models[size] = model
        return self._models[size]

    def estimate(self, model: nn.Module, measurement: Measurement, **options: Any) -> Estimate:
        """Run `model` on `measurement`, less the truth and whatever the method has not said that it needs."""
        # A method that draws at random then gives the same numbers, whatever has run before it.
        seed = zlib.crc32(measurement.y.flatten()[:_SEEDING_ENTRIES].numpy(force=True).tobytes())
        with torch.no_grad(), global_streams(seed):
            estimate = run_without_truth(model, input_for(model, measurement, self._dtype), **options)
        if not estimate.channel.isfinite().all():
            raise FloatingPointError(f"{self.label} returned a channel with NaN or inf")
        return estimate


@cache
def _default_lists() -> list[Any]:
    return [read_yaml(path).get("estimators") for path in (CONF / "evaluate.yaml", *CONF.glob("experiment/*.yaml"))]


def leave_out(method: Method, error: InputError) -> bool:
    """Whether a run can go on without a method that cannot serve it, since nobody asked for it. If so, this says it."""
    if method.optional:
        tqdm.write(f"{method.label} is left out: {error}")
    return method.optional


def make_methods(config: dict[str, Any]) -> list[Method]:
    """The run's methods, in order."""
    labels = list(dict.fromkeys(map(str, as_list(config["estimators"]))))
    if not labels:
        raise InputError("estimators is empty")
    for label in config["models"]:
        if label not in labels and label not in estimator_names():
            warnings.warn(f"models.{label} is not used, since estimators does not list it", stacklevel=1)
    return [Method(label, config) for label in labels]
