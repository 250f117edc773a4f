"""The estimators that a run compares."""

import time
import warnings
import zlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .._base.config import CONF, as_list, merge, read_yaml
from .._base.errors import InputError
from .._base.precision import in_precision
from .._base.randomness import global_streams
from ..io.runs import digest, with_sources
from ..io.sources import code_digests, file_digest, file_digests
from ..model.estimate import Estimate
from ..model.estimator import needs_of, run_without_truth
from ..model.measurement import Measurement
from ..registry.loading import Blueprint, estimator_names
from ..training.inputs import input_for
from .jobs import trained_variants
from .leaks import check_held_out
from .scenario import Scenario

_SEEDING_ENTRIES = 64  # of y: enough to tell batches apart, and too few to add to a method's time


class Method:
    """One entry of `estimators`: a name, a model.pt, or a label that `models` defines; or a network of a folder.

    Attributes:
        seed: that of its training, if it comes from a folder. Methods that share a label differ in this alone.
        optional: it comes from a default list, so nobody asked for it.
        takes_grid: the run's `grid_points` apply to it. A trained network loses decibels on another grid than that of
            its training, so it takes them only if its own options set `grid_points` to null.
    """

    def __init__(self, label: str, config: dict[str, Any], seed: int | None = None) -> None:
        self.label, self.seed, self._trust = label, seed, as_list(config["trust"])
        self._dtype = torch.float64 if config["precision"] == 64 else torch.float32
        self._options = _options_of(label, config)
        if "_target_" in self._options:
            self._blueprint, self._options = Blueprint(self._options), {}
        else:
            self._blueprint = Blueprint.find(self._options.pop("model", label), self._options.pop("pretrained", True))
        self._config = merge(self._blueprint.config, self._options)
        self._weights = None if self._blueprint.weights is None else self._blueprint.path
        if self._weights:
            check_held_out(label, self._weights, config)
        self.optional = config["estimators"] in _default_lists()
        self.takes_grid = (self._options if self._weights else self._config).get("grid_points", 0) is None
        self._models: dict[str, nn.Module] = {}
        self._is_warm = False
        self.needs: tuple[str, ...] = needs_of(self._build(None))
        self._files = {"weights": self._weights and file_digest(self._weights)}
        if self._options.get("site"):
            self._files["site"] = file_digest(Path(self._options["site"]))

    def __str__(self) -> str:
        return self.label

    def fingerprint(self) -> dict[str, Any]:
        """Everything about the model that its results depend on."""
        sources = code_digests(self._config) | file_digests(self._config | {"site": None})
        return with_sources({"model": self._config, "seed": self.seed, **self._files}, sources)

    def narrowed(self, config: dict[str, Any]) -> dict[str, Any]:
        """Without a grid size that it has no use for, so that it is measured once for all sizes."""
        return config if self.takes_grid else config | {"grid_points": None}

    def model(self, scenario: Scenario) -> nn.Module:
        """The estimator, fitted to the scenario's training channels if it learns from them."""
        size = scenario.single("grid_points") if self.takes_grid else None
        learns = "training data" in self.needs
        key = digest([size, scenario.config | {"pilots": None, "snr_db": None} if learns else None])
        if key not in self._models:
            model = self._build(size).to(scenario.device)
            if learns:
                with global_streams(scenario.config["seed"]):
                    scenario.fit(model)
            self._models[key] = model
        return self._models[key]

    def _build(self, grid_points: int | None) -> nn.Module:
        size = {} if grid_points is None else {"grid_points": grid_points}
        with global_streams(0):  # so that a module without weights is the same after a resume
            model = self._blueprint.build({**self._options, **size}, self._trust)
        if not isinstance(model, nn.Module):
            raise InputError(f"{self.label} must be a torch.nn.Module, not a {type(model).__name__}")
        return in_precision(model, self._dtype).eval()

    def estimate(self, model: nn.Module, measurement: Measurement, **options: Any) -> Estimate:
        """Run `model` on `measurement`, less the truth and whatever the method has not said that it needs."""
        # A method that draws at random then gives the same numbers, whatever has run before it.
        seed = zlib.crc32(measurement.y.flatten()[:_SEEDING_ENTRIES].numpy(force=True).tobytes())
        with torch.no_grad(), global_streams(seed):
            estimate = run_without_truth(model, input_for(model, measurement, self._dtype), **options)
        if not estimate.channel.isfinite().all():
            raise FloatingPointError(f"{self.label} returned a channel with NaN or inf")
        return estimate

    def timed(self, model: nn.Module, measurement: Measurement) -> tuple[Estimate, float]:
        """The `estimate` and its CPU time. A first call also loads kernels and fills caches, so it is extra."""
        if not self._is_warm:
            self.estimate(model, measurement[0])
            self._is_warm = True
        start = time.process_time()
        return self.estimate(model, measurement), time.process_time() - start

    def estimates(self, scenario: Scenario, **options: Any) -> Iterator[tuple[Estimate, Measurement]]:
        """Of each batch of the scenario's trials, with that batch."""
        model = self.model(scenario)
        for batch in scenario.measurements("uplink" in self.needs):
            yield self.estimate(model, batch, **options), batch


class Truth(nn.Module):
    """Perfect knowledge, as an estimator."""

    needs = ("true channel",)

    def forward(self, measurement: Measurement) -> Estimate:
        assert measurement.h is not None
        return Estimate(measurement.h)


PERFECT = "perfect knowledge"


def perfect_knowledge(config: dict[str, Any]) -> Method:
    """The method that returns the true channel."""
    return Method(PERFECT, config | {"estimators": [], "models": {PERFECT: {"_target_": f"{__name__}.Truth"}}})


@cache
def _default_lists() -> list[Any]:
    return [read_yaml(path).get("estimators") for path in (CONF / "evaluate.yaml", *CONF.glob("experiment/*.yaml"))]


def make_methods(config: dict[str, Any]) -> list[Method]:
    """The run's methods, in order."""
    labels = list(dict.fromkeys(map(str, as_list(config["estimators"]))))
    if not labels:
        raise InputError("estimators is empty")
    for label in config["models"]:
        if label not in labels and label not in estimator_names():
            warnings.warn(f"models.{label} is not used, since estimators does not list it", stacklevel=1)
    methods: list[Method] = []
    for label in labels:
        methods += _methods_of(label, config, {*labels, *map(str, methods)})
    return methods


def _methods_of(label: str, config: dict[str, Any], taken: set[str]) -> list[Method]:
    """One, unless the entry names folders of trainings, perhaps with a *. Variants get labels not yet `taken`."""
    options = _options_of(label, config)
    model = str(options.get("model", label))
    place = Path(model)
    folders = [place] if place.is_dir() else [path for path in place.parent.glob(place.name) if path.is_dir()]
    if "_target_" in options or model in estimator_names() or not folders:
        return [Method(label, config)]
    variants, methods = trained_variants(folders), []
    for variant, seeds in variants.items():
        name = label if len(variants) == 1 else f"{label}, {variant}" if label != model or variant in taken else variant
        for seed, path in seeds.items():
            methods.append(Method(name, config | {"models": {name: options | {"model": str(path)}}}, seed))
    return methods


def _options_of(label: str, config: dict[str, Any]) -> dict[str, Any]:
    entry = config["models"].get(label, {})
    return dict(entry) if isinstance(entry, dict) else {"model": str(entry)}
