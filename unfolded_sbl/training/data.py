"""Training data: an endless stream in which each batch is a function of its number, and a fixed validation set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from .._base.errors import MAX_LAYERS, InputError, check_count
from ..arrays import Array
from ..channels import ChannelSource, Ofdm, RandomArray, Uplink, simulate
from ..channels.pilots import allowed_count
from ..channels.source import reproducibly, seeded, uniform
from ..model.measurement import Measurement

_FEW = 12  # numbers in y; so few cannot show a blind network that they are mostly noise, so it is not trained on that


def _pick(choices: Any, generator: torch.Generator) -> Any:
    while isinstance(choices, list):
        choices = choices[int(torch.randint(len(choices), (), generator=generator))]
    return choices


def _bounds(name: str, value: Any) -> tuple[float, float]:
    pair = value if isinstance(value, list) else [value, value]
    if len(pair) != 2 or not all(isinstance(end, int | float) for end in pair) or pair[0] > pair[1]:
        raise InputError(f"{name} must be a number or a range [low, high], not {value}")
    return pair[0], pair[1]


def _one_range(name: str, value: Any, generator: torch.Generator) -> tuple[float, float]:
    """Of a range, or of a list of ranges to pick from."""
    if isinstance(value, list) and any(isinstance(end, list) for end in value):
        value = value[int(torch.randint(len(value), (), generator=generator))]
    return _bounds(name, value)


def draw_layers(layers: Any, seed: int, number: int) -> int | None:
    """A depth from the range or ranges `layers`, for the batch of this `number`."""
    if layers is None:
        return None
    generator = seeded(seed, "train layers", number)
    low, high = (check_count("layers", end, MAX_LAYERS) for end in _one_range("layers", layers, generator))
    return int(torch.randint(low, high + 1, (), generator=generator))


@dataclass(frozen=True)
class Scenario:
    """One kind of training batch.

    Attributes:
        pilots: range of T; a float is a share of N. One value is drawn for the batch.
        snr_db: range, or a list of ranges to pick from; one value is drawn for each channel.
        array, channel, pilot_kind, observations, ofdm, uplink: a value, or a list to pick from for each batch. T is
            rounded to what the kind of pilots allows.
        known_noise: the share of the batches that are told their noise level. If there are such, a blind batch with
            fewer than 13 numbers in y has no SNR below 0 dB: so few cannot tell signal from noise, and a network
            that had to allow for both would answer zero to all of them.
        layers: range of the depth, or a list of ranges; None leaves the model's own.
        X: pilots to use in place of random ones.
        link: further arguments of `simulate`: the user's array and beams, motion, and `known_geometry`. Each may be
            a list to pick from, but for the beams, whose list is a matrix.
        weight: how often this scenario is drawn, relative to the others.
    """

    array: Array | RandomArray | list[Array | RandomArray]
    channel: ChannelSource | list[ChannelSource]
    pilots: Any
    snr_db: Any
    batch_size: int
    pilot_kind: Any = "gaussian"
    observations: Any = 1
    uplink: Uplink | list[Uplink] | None = None
    ofdm: Ofdm | list[Ofdm] | None = None
    snr_reference: str = "paper"
    weight: float = 1.0
    known_noise: float = 0.0
    layers: Any = None
    X: torch.Tensor | None = None
    link: Mapping[str, Any] = field(default_factory=dict)

    @reproducibly()
    def draw(self, shared: torch.Generator, own: torch.Generator) -> Measurement:
        """A batch whose sizes come from `shared` and whose channels come from `own`."""
        check_count("batch_size", self.batch_size)
        array = _pick(self.array, shared)
        array = array.draw(shared) if isinstance(array, RandomArray) else array
        low, high = (
            round(end * array.antennas) if isinstance(end, float) else int(end)
            for end in _bounds("pilots", self.pilots)
        )
        pilots = int(torch.randint(low, high + 1, (), generator=shared))
        snr_db = uniform(*_one_range("snr_db", self.snr_db, shared), (self.batch_size,), own)
        kind, observations, ofdm = (_pick(key, shared) for key in (self.pilot_kind, self.observations, self.ofdm))
        pilots = allowed_count(kind, pilots, array.antennas)
        blind = not self.known_noise or float(uniform(0, 1, (), shared)) >= self.known_noise
        link = {key: value if key == "user_beams" else _pick(value, shared) for key, value in self.link.items()}
        few = pilots * (observations if ofdm is None else ofdm.subcarriers // ofdm.comb) <= _FEW
        few = few and not (link.get("user_array") or link.get("motion"))
        return simulate(
            array,
            _pick(self.channel, shared),
            self.batch_size,
            pilots,
            snr_db.abs() if few and blind and self.known_noise else snr_db,
            own,
            pilot_kind=kind,
            observations=observations,
            uplink=_pick(self.uplink, shared),
            blind=blind,
            ofdm=ofdm,
            snr_reference=self.snr_reference,
            X=self.X,
            **link,
        )


@dataclass(frozen=True)
class TrainingData:
    """Batches drawn from a mix of `scenarios`, and one validation batch from each of `validation`."""

    scenarios: Sequence[Scenario]
    validation: Sequence[Scenario]
    seed: int
    validation_seed: int = 0

    def __post_init__(self) -> None:
        weights = [scenario.weight for scenario in self.scenarios]
        if not all(isinstance(weight, int | float) and weight >= 0 for weight in weights) or not any(weights):
            raise InputError(f"the weights of a mix must be numbers of at least 0, and not all 0; they are {weights}")

    def _scenario(self, number: int) -> tuple[Scenario, torch.Generator]:
        shared = seeded(self.seed, "train sizes", number)
        drawn = [scenario for scenario in self.scenarios if scenario.weight]  # so the others change no batch
        weights = torch.tensor([float(scenario.weight) for scenario in drawn], dtype=torch.float32)
        return drawn[int(torch.multinomial(weights, 1, generator=shared))], shared

    def layers(self, number: int) -> int | None:
        """The depth at which a batch trains."""
        return draw_layers(self._scenario(number)[0].layers, self.seed, number)

    def batch(self, number: int, rank: int = 0) -> Measurement:
        """Ranks share the scenario and its sizes, so that none waits for another, but not the channels."""
        scenario, shared = self._scenario(number)
        return scenario.draw(shared, seeded(self.seed, "train", number, rank))

    def validation_batches(self) -> list[Measurement]:
        """The same on every call, and whatever the training's `seed`."""
        seed = self.validation_seed
        return [
            scenario.draw(seeded(seed, "validate sizes", index), seeded(seed, "validate", index))
            for index, scenario in enumerate(self.validation)
        ]
