"""Measured channels: every second tone with noise added, scored on the tones between."""

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from .._base.errors import InputError
from .._base.inputs import as_complex
from .._base.linalg import mean_power
from ..channels.source import seeded
from ..io.containers import open_variables
from ..model.measurement import Measurement
from . import monte_carlo
from .methods import Method
from .scenario import Scenario
from .sweep import Config, crossed, sweep

_AT_A_TIME = 32  # links


def run(config: Config, methods: list[Method], folder: Path) -> pd.DataFrame:
    """A row for each of `sets`, each method and each SNR."""
    Scenario(config).require("sets")
    names = [name for name, path in config["sets"].items() if path is not None]
    if not names:
        raise InputError("sets names no file")
    axes = {"snr_db": config["snr_db"], "grid_points": config["grid_points"]}
    points = [point for name in names for point in crossed(methods, set=name, **axes)]
    return monte_carlo.summary(config, sweep(config, points, measure, folder), ["set", *axes])


def measure(config: Config, method: Method) -> Iterator[dict[str, Any]]:
    """On the file that the case's `set` names."""
    return monte_carlo.scores(MeasuredSet(config), method)


def read_variables(path: Path, needed: Iterable[str], optional: Iterable[str] = ()) -> dict[str, Any]:
    """Of a file of measured channels."""
    with open_variables(path) as variables:
        if missing := set(needed) - set(variables):
            raise InputError(f"{path} lacks {' and '.join(sorted(missing))}")
        return {key: variables[key].read() for key in (*needed, *optional) if key in variables}


class MeasuredSet(Scenario):
    """A file with h [links, antennas, tones], subcarriers and frequency, and perhaps positions."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        path = Path(config["sets"][config["set"]])
        values = read_variables(path, ("h", "subcarriers", "frequency"), ["positions"] * config["known_geometry"])
        h = as_complex("h", values.pop("h"))
        if h.ndim != 3 or not h.flatten(1).any(1).all():
            raise InputError(f"h in {path} must be [links, antennas, tones], and no link may be zero")
        self._whole = Measurement(h, **values)

    def measurements(self, uplink: bool = False) -> Iterator[Measurement]:
        """The links in turn, with new noise each time."""
        whole, generator = self._whole, seeded(self.config["seed"], "evaluate")
        assert whole.subcarriers is not None
        for links in torch.tensor(self.users_of(range(self.config["trials"]))).split(_AT_A_TIME):
            h, noise = whole.y[links], mean_power(whole.y[links]) * 10 ** (-self.single("snr_db") / 10)
            draw = partial(torch.randn, dtype=h.dtype, generator=generator)
            yield Measurement(
                h[..., ::2] + noise.sqrt().to(h)[:, None, None] * draw(h[..., ::2].shape),
                positions=whole.array,
                frequency=whole.frequency,
                h=h[..., 1::2],
                noise_variance=noise,
                blind=not self.config["known_noise"],
                subcarriers=whole.subcarriers[::2],
                output_subcarriers=whole.subcarriers[1::2],
            ).to(self.device)

    def users_of(self, trials: Iterable[int]) -> list[int]:
        return [trial % len(self._whole) for trial in trials]

    def fit(self, model: Any) -> None:
        raise InputError("a measured set has no channels to train on")

    def columns(self, batch: Measurement) -> dict[str, Any]:
        return {"antennas": batch.antennas}
