"""Measured channels: every second tone with noise added, scored on the tones between."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from .._base.errors import InputError
from .._base.inputs import as_complex
from .._base.linalg import mean_power
from ..channels.source import seeded
from ..io.containers import open_variables
from ..io.runs import file_digest
from ..model.measurement import Measurement
from ..reports.rows import Row
from . import monte_carlo
from .methods import Method
from .plots import plot_nmse
from .scenario import Scenario
from .table import format_table


class MeasuredSet(Scenario):
    """A file with h [links, antennas, tones], subcarriers and frequency, and perhaps positions."""

    def __init__(self, config: dict[str, Any], path: Path) -> None:
        super().__init__(config)
        with open_variables(path) as variables:
            if missing := {"h", "subcarriers", "frequency"} - set(variables):
                raise InputError(f"{path} lacks {' and '.join(sorted(missing))}")
            values = {
                key: variables[key].read() for key in ("h", "subcarriers", "frequency", "positions") if key in variables
            }
        positions = values.get("positions") if config["known_geometry"] else None
        h = as_complex("h", values["h"])
        if h.ndim != 3 or not h.flatten(1).any(1).all():
            raise InputError(f"h in {path} must be [links, antennas, tones], and no link may be zero")
        self._whole = Measurement(h, None, positions, values["frequency"], subcarriers=values["subcarriers"])

    def measurements(
        self, pilots: int, snr_db: float, uplink: bool, trials: int | None = None
    ) -> Iterator[Measurement]:
        """The links in turn, with new noise each time."""
        whole, generator = self._whole, seeded(self.config["seed"], "evaluate")
        assert whole.subcarriers is not None
        for links in (torch.arange(trials or self.config["trials"]) % len(whole)).split(32):
            h, noise = whole.y[links], mean_power(whole.y[links]) * 10 ** (-snr_db / 10)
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

    def fit(self, model: Any) -> None:
        raise InputError("a measured set has no channels to train on")

    def columns(self) -> dict[str, Any]:
        return {"antennas": self._whole.antennas, "clusters": "", "sector_deg": ""}


def run(scenario: Scenario, methods: list[Method], folder: Path) -> tuple[list[Row], Figure]:
    """A row for each of `sets`, each method and each SNR."""
    rows: list[Row] = []
    for name, path in scenario.config["sets"].items():
        if path is not None:
            measured = MeasuredSet(scenario.config, Path(path))
            (own := folder / f"{name}-{file_digest(Path(path))}").mkdir(exist_ok=True)
            rows += [{"set": name} | row | {"pilots": ""} for row in monte_carlo.run(measured, methods, own)]
    if not rows:
        raise InputError("sets names no file")
    print(format_table(rows, ["set"]))
    return rows, plot_nmse(rows, False, ["set"])
