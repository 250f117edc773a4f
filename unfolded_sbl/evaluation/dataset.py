"""A user's own torch data set of measurements, in place of simulated channels."""

from collections.abc import Iterable, Iterator
from typing import Any

from .._base.errors import InputError
from ..channels.source import seeded
from ..io.runs import digest
from ..io.sources import short_digest
from ..model.measurement import Measurement
from ..training.datasets import build_dataset, joined
from .scenario import Scenario

_AT_A_TIME = 64  # items


class DatasetScenario(Scenario):
    """Each item of the `dataset` once, as it comes. An item that draws at random draws the same for every method."""

    def measurements(self, uplink: bool = False) -> Iterator[Measurement]:
        seed, size = self.config["seed"], self.users * max(1, _AT_A_TIME // self.users)
        items = build_dataset("dataset", self.config["dataset"], seed)
        if len(items) % self.users:
            raise InputError(f"the {len(items)} items of dataset do not divide into groups of users={self.users}")
        for start in range(0, len(items), size):
            batch = joined(items, range(start, min(start + size, len(items))), seeded(seed, "evaluate", start))
            if batch.h is None or not batch.h.flatten(1).any(1).all():
                raise InputError("each item of dataset must have the true channel h, and none may be zero")
            if self.config["known_noise"] and batch.noise_variance is None:
                raise InputError("known_noise=true needs a noise_variance in each item of dataset")
            yield batch.changed(blind=batch.blind and not self.config["known_noise"]).to(self.device)

    def digest(self) -> str:
        """Of the items' signals, since a data set may read files that its settings do not name."""
        parts = []
        for batch in self.measurements():
            signals = (batch.y, batch.X, batch.h, batch.h_uplink, batch.noise_variance)
            parts += [short_digest(signal.numpy(force=True).tobytes()) for signal in signals if signal is not None]
        return digest(parts)

    def users_of(self, trials: Iterable[int]) -> list[int]:
        return list(trials)

    def fit(self, model: Any) -> None:
        raise InputError("a dataset is evaluated whole, so it has no channels left to train on")

    def columns(self, batch: Measurement) -> dict[str, Any]:
        return {"antennas": batch.antennas, "pilots": batch.y.shape[1]}
