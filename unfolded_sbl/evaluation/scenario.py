"""The channels, pilots and noise that every method in a run is given."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._base.config import as_list, build, call, switched_on
from .._base.errors import InputError, check_choice, check_count
from .._base.precision import check_device
from ..arrays import Array
from ..channels import ChannelSource, Hardware, Ofdm, OnHardware, Uplink, simulate
from ..channels.setup import LINK_KEYS, Setup, link_options
from ..channels.source import seeded
from ..io.pilots import read_pilots
from ..io.runs import essential, file_digest
from ..model.measurement import Measurement

AXES = ("pilots", "snr_db", "grid_points")
_SETTINGS = ("kind", "array", "channel", "pilot_kind", "observations", "uplink", "seed", "trials", "precision")
_OPTIONS = ("training_channels", "known_noise", "snr_reference", "ofdm", "hardware", "pilot_file")
_OF_A_KIND = ("speed_kmh", "resource_blocks", "training", "users", "sector_deg", "sector_pilots", "dataset", "capture")
_DRAW = 250  # channels drawn at a time
_DRAW_ENTRIES = 2**19  # and their entries, with further axes


def settings(config: dict[str, Any]) -> dict[str, Any]:
    """What the results in one folder must agree on. Estimators may be added to it."""
    chosen = essential({key: config[key] for key in (*_SETTINGS, *_OPTIONS, *_OF_A_KIND, *LINK_KEYS) if key in config})
    chosen |= {key: as_list(config[key]) for key in AXES}
    path = config["channel"].get("path")
    if path is not None and Path(path).is_file():
        chosen["channel_file"] = file_digest(Path(path))
    if config.get("pilot_file") and Path(config["pilot_file"]).is_file():
        chosen["pilot_file"] = file_digest(Path(config["pilot_file"]))
    return chosen


class Scenario:
    """The data of an evaluation. It depends on the seed alone, never on which methods run or in what order.

    Attributes:
        users: so many consecutive channels are served together. No batch divides such a group.
        X: the pilots of every channel, or None where each has random ones.
    """

    def __init__(self, config: dict[str, Any]) -> None:
        check_count("trials", config["trials"])
        check_count("training_channels", config["training_channels"])
        check_choice("precision", config["precision"], (32, 64))
        for axis in AXES:
            values = as_list(config[axis])
            if not values or len(set(map(str, values))) < len(values):
                raise InputError(f"{axis} must hold at least one value, and none twice")
        self.config, self.uplink = config, call(Uplink, config["uplink"])
        self.array: Array = build(config["array"])
        self._ideal: ChannelSource = build(config["channel"])
        self.source = self._ideal
        if switched_on(config, "hardware"):
            self.source = OnHardware(self._ideal, call(Hardware, config["hardware"]))
        path = config.get("pilot_file")
        self.X = read_pilots(Path(path), self.array.antennas) if path else None
        self.device = check_device(config["device"])
        self.ofdm: Ofdm | None = call(Ofdm, config["ofdm"]) if switched_on(config, "ofdm") else None
        self._link = link_options(config)
        self._setup = Setup(self.array, 1, self.ofdm, self._link.get("user_array"), self._link.get("motion"))
        self._at_a_time = _DRAW
        if self._setup.sizes:
            self._at_a_time = max(1, min(_DRAW, _DRAW_ENTRIES // (self.array.antennas * math.prod(self._setup.sizes))))
        least_users = 2 if "sum_rate" in as_list(config.get("metrics", [])) else 1
        self.users = check_count("users", config.get("users", least_users))
        self._at_a_time = self.users * max(1, self._at_a_time // self.users)

    def single(self, axis: str) -> Any:
        """The value of a key that this kind of experiment does not sweep."""
        first, *others = as_list(self.config[axis])
        if others:
            raise InputError(f"kind={self.config['kind']} takes one value of {axis}; sweep it with --multirun")
        return first

    def require(self, *keys: str) -> None:
        """Raise unless the configuration has the `keys` of its kind of experiment."""
        kind = self.config["kind"]
        if missing := [key for key in keys if self.config.get(key) is None]:
            raise InputError(f"kind={kind} needs {' and '.join(missing)}; start from experiment={kind}")

    def measurements(self, uplink: bool = False) -> Iterator[Measurement]:
        """The trials of one point. The channels are the same at every point, so curves are smooth."""
        trials, source = self.config["trials"], self.source.part("evaluate").in_turn()
        for start in range(0, trials, self._at_a_time):
            count, generator = min(self._at_a_time, trials - start), seeded(self.config["seed"], "evaluate", start)
            yield self._simulate(source, count, generator, uplink)

    def users_of(self, trials: Iterable[int]) -> list[int]:
        """A number for the user of each of these trials. Those of a file come again once all have come."""
        users = self.source.part("evaluate").users(self.array)
        return [trial if users is None else trial % users for trial in trials]

    def captures(self, count: int) -> Measurement:
        """To calibrate on, from other users than the evaluated ones."""
        generator = seeded(self.config["seed"], "captures")
        return self._simulate(self.source.part("train"), count, generator, False)

    def _simulate(self, source: ChannelSource, count: int, generator: torch.Generator, uplink: bool) -> Measurement:
        return simulate(
            self.array,
            source,
            count,
            self.single("pilots"),
            self.single("snr_db"),
            generator,
            pilot_kind=self.config["pilot_kind"],
            observations=self.config["observations"],
            uplink=self.uplink if uplink else None,
            blind=not self.config["known_noise"],
            ofdm=self.ofdm,
            snr_reference=self.config["snr_reference"],
            X=self.X,
            **self._link,
        ).to(self.device)

    def training_channels(self) -> Tensor:
        """Channels for the baselines that learn, apart from the evaluated ones."""
        count, source, generator = (
            self.config["training_channels"],
            self.source.part("train").in_turn(),
            seeded(self.config["seed"], "fit"),
        )
        sizes = [min(self._at_a_time, count - start) for start in range(0, count, self._at_a_time)]
        channels = torch.cat([source.draw_for(self._setup, size, generator).downlink for size in sizes])
        return channels.reshape(count, self.array.antennas, *self._setup.sizes)

    def fit(self, model: Any) -> None:
        """Let a baseline learn from the `training_channels`."""
        band, motion = () if self.ofdm is None else (self.ofdm.offsets,), self._setup.motion
        times = {} if motion is None else {"times": motion.all_times}
        model.fit(self.training_channels(), self.array, *band, **times)

    def columns(self, batch: Measurement) -> dict[str, Any]:
        """How a table describes a `batch` of this scenario."""
        described = {key: getattr(self._ideal, key, None) for key in ("clusters", "sector_deg")}
        return {"antennas": batch.antennas} | {key: _as_cell(value) for key, value in described.items()}


def _as_cell(value: Any) -> Any:
    return str(value) if isinstance(value, list | tuple) else value
