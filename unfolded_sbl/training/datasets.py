"""Training data that is given: a torch data set of measurements, or a file of captures."""

from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass
from typing import Any

import torch
from torch.utils.data import IterableDataset, Subset

from .._base.config import build, call
from .._base.errors import InputError, check_count
from .._base.randomness import global_streams
from ..channels.source import seeded
from ..checks.holdout import can_hold_out
from ..io.reading import read_measurement
from ..model.collate import collate
from ..model.measurement import Measurement
from ..model.prepare import white_parts
from .data import draw_layers

_FEWEST, _MOST_TO_VALIDATE = 10, 256


@dataclass(frozen=True)
class GivenData:
    """Random batches of the items of `training`, and all those of `validation` as one batch.

    An item may draw at random, such as its noise. It then does so from streams that are seeded for its batch.
    """

    training: Any
    validation: Any
    batch_size: int
    depths: Any
    seed: int
    validation_seed: int

    def layers(self, number: int) -> int | None:
        """The depth at which a batch trains."""
        return draw_layers(self.depths, self.seed, number)

    def batch(self, number: int, rank: int = 0) -> Measurement:
        """A function of its number and the rank."""
        generator = seeded(self.seed, "train", number, rank)
        order = torch.randperm(len(self.training), generator=generator)[: self.batch_size]
        return joined(self.training, order.tolist(), generator)

    def validation_batches(self) -> list[Measurement]:
        """The same on every call."""
        return [joined(self.validation, range(len(self.validation)), seeded(self.validation_seed, "validate"))]


def given_data(config: dict[str, Any], depths: Any) -> GivenData:
    """Of the keys `captures` or `dataset`. Unless there is a `validation.dataset`, an eighth of the items validate."""
    if config["captures"] and config["dataset"]:
        raise InputError("give either captures or dataset, not both")
    split, apart = config["validation"]["seed"], config["validation"].get("dataset")
    if config["captures"]:
        items = _captures(config["captures"], config["reading"])
    else:
        items = build_dataset("dataset", config["dataset"], split)
    training, validation = (items, build_dataset("validation.dataset", apart, split)) if apart else _split(items, split)
    batch_size = check_count("batch_size", config["batch_size"])
    return GivenData(training, validation, batch_size, depths, config["seed"], split)


def _captures(path: str, options: Mapping[str, Any]) -> Measurement:
    """Those that are not zero. `options` are those of `read_measurement`."""
    captures = call(read_measurement, {"path": path, **{key: build(value) for key, value in options.items()}})
    heard = captures.y.flatten(1).any(1)
    usable = heard if captures.h is None else heard & captures.h.flatten(1).any(1)
    if (count := int(usable.sum())) < _FEWEST:
        raise InputError(f"{path} has {count} captures that are not zero, which is too few to train on")
    _check_target(path, captures)
    return captures[usable]


def build_dataset(key: str, spec: Any, seed: int) -> Any:
    """The data set that the configuration describes under `key`."""
    with global_streams(seeded(seed, key).initial_seed()):  # it may draw its content, which a resumed run must repeat
        items: Any = build(spec)
    indexed = isinstance(items, Sized) and hasattr(items, "__getitem__")
    if isinstance(items, IterableDataset | Mapping | str) or not indexed:
        raise InputError(
            f"{key}._target_ must build a data set with __len__ and __getitem__, not a {type(items).__name__}; "
            "a run can resume only if it can ask for an item by its number"
        )
    if not len(items):
        raise InputError(f"{key} holds no items")
    _check_target(key, joined(items, [0], seeded(seed, key)))
    return items


def _check_target(name: str, measurement: Measurement) -> None:
    if measurement.h is None and not all(can_hold_out(part) for _, part in white_parts(measurement)):
        raise InputError(f"{name} has no h, and too few independent pilots in a capture to hold any out")


def _split(items: Any, seed: int) -> tuple[Subset, Subset]:
    if len(items) < _FEWEST:
        raise InputError(f"dataset has {len(items)} items, which is too few to both train and validate on")
    order = torch.randperm(len(items), generator=seeded(seed, "captures")).tolist()
    held = min(_MOST_TO_VALIDATE, len(items) // 8)
    return Subset(items, order[held:]), Subset(items, order[:held])


def joined(items: Any, numbers: Iterable[int], generator: torch.Generator) -> Measurement:
    """The items with these `numbers` as one batch."""
    with global_streams(generator.initial_seed()):
        parts = [items[number] for number in numbers]
    for part in parts:
        if not isinstance(part, Measurement):
            raise InputError(f"an item of a data set must be a Measurement, not a {type(part).__name__}")
    return collate(parts)
