"""Training data: an endless stream in which each batch is a function of its number, and a fixed validation set."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from ..arrays import Array
from ..channels import ChannelSource, Ofdm, RandomArray, Uplink, simulate
from ..channels.source import seeded, single_precision, uniform
from ..errors import InputError, check_count
from ..measurement import Measurement


def _pick(choices: Any, generator: torch.Generator) -> Any:
    return choices[int(torch.randint(len(choices), (), generator=generator))] if isinstance(choices, list) else choices


def _bounds(name: str, value: Any) -> tuple[float, float]:
    pair = value if isinstance(value, list) else [value, value]
    if len(pair) != 2 or not all(isinstance(end, int | float) for end in pair) or pair[0] > pair[1]:
        raise InputError(f"{name} must be a number or a range [low, high], not {value}")
    return pair[0], pair[1]


@dataclass(frozen=True)
class Scenario:
    """One kind of training batch.

    Attributes:
        pilots: range of T; a float is a share of N. One value is drawn for the batch.
        snr_db: range; one value is drawn for each channel.
        pilot_kind, observations: a value, or a list to pick from for each batch.
        weight: how often this scenario is drawn, relative to the others.
    """

    array: Array | RandomArray
    channel: ChannelSource
    pilots: Any
    snr_db: Any
    batch_size: int
    pilot_kind: Any = "gaussian"
    observations: Any = 1
    uplink: Uplink | None = None
    ofdm: Ofdm | None = None
    snr_reference: str = "paper"
    weight: float = 1.0

    @single_precision()
    def draw(self, shared: torch.Generator, own: torch.Generator) -> Measurement:
        """A batch whose sizes come from `shared` and whose channels come from `own`."""
        check_count("batch_size", self.batch_size)
        array = self.array.draw(shared) if isinstance(self.array, RandomArray) else self.array
        low, high = (
            round(end * array.antennas) if isinstance(end, float) else int(end)
            for end in _bounds("pilots", self.pilots)
        )
        pilots = int(torch.randint(low, high + 1, (), generator=shared))
        snr_db = uniform(*_bounds("snr_db", self.snr_db), (self.batch_size,), own)
        return simulate(
            array,
            self.channel,
            self.batch_size,
            pilots,
            snr_db,
            own,
            pilot_kind=_pick(self.pilot_kind, shared),
            observations=_pick(self.observations, shared),
            uplink=self.uplink,
            ofdm=self.ofdm,
            snr_reference=self.snr_reference,
        )


@dataclass(frozen=True)
class TrainingData:
    """Batches drawn from a mix of `scenarios`, and one validation batch from each of `validation`."""

    scenarios: Sequence[Scenario]
    validation: Sequence[Scenario]
    seed: int

    @single_precision()
    def batch(self, number: int, rank: int = 0) -> Measurement:
        """Ranks share the scenario and its sizes, so that none waits for another, but not the channels."""
        shared = seeded(self.seed, "train sizes", number)
        weights = torch.tensor([float(scenario.weight) for scenario in self.scenarios])
        scenario = self.scenarios[int(torch.multinomial(weights, 1, generator=shared))]
        return scenario.draw(shared, seeded(self.seed, "train", number, rank))

    def validation_batches(self) -> list[Measurement]:
        """The same on every call."""
        return [
            scenario.draw(seeded(self.seed, "validate sizes", index), seeded(self.seed, "validate", index))
            for index, scenario in enumerate(self.validation)
        ]
