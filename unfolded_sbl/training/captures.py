"""Training data from a file of captures."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._base.config import build, call
from .._base.errors import InputError, check_count
from ..channels.source import seeded
from ..checks.holdout import can_hold_out
from ..io.reading import read_measurement
from ..model.measurement import Measurement
from ..model.whitening import white_parts
from .data import draw_layers

_FEWEST, _MOST_TO_VALIDATE = 10, 256


@dataclass(frozen=True)
class Captures:
    """Batches of some of the captures. The others, an eighth, validate."""

    captures: Measurement
    training: Tensor
    validation: Tensor
    batch_size: int
    depths: Any
    seed: int

    @classmethod
    def read(
        cls, path: str, options: Mapping[str, Any], batch_size: int, depths: Any, seed: int, split: int
    ) -> "Captures":
        """`options` are those of `read_measurement`, and `split` seeds the choice of those that validate."""
        captures = call(read_measurement, {"path": path, **{key: build(value) for key, value in options.items()}})
        heard = captures.y.flatten(1).any(1)
        rows = (heard if captures.h is None else heard & captures.h.flatten(1).any(1)).nonzero()[:, 0]
        if len(rows) < _FEWEST:
            raise InputError(f"{path} has {len(rows)} captures that are not zero, which is too few to train on")
        if captures.h is None and not all(can_hold_out(part) for _, part in white_parts(captures)):
            raise InputError(f"{path} has no h, and too few independent pilots in a capture to hold any out")
        rows = rows[torch.randperm(len(rows), generator=seeded(split, "captures"))]
        held = min(_MOST_TO_VALIDATE, len(rows) // 8)
        return cls(captures, rows[held:], rows[:held], check_count("batch_size", batch_size), depths, seed)

    def layers(self, number: int) -> int | None:
        """The depth at which a batch trains."""
        return draw_layers(self.depths, self.seed, number)

    def batch(self, number: int, rank: int = 0) -> Measurement:
        """A function of its number and the rank."""
        order = torch.randperm(len(self.training), generator=seeded(self.seed, "train", number, rank))
        return self.captures[self.training[order[: self.batch_size]]]

    def validation_batches(self) -> list[Measurement]:
        """The same on every call."""
        return [self.captures[self.validation]]
