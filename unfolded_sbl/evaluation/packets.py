"""A measured series of packets from radios that are not synchronised, in which the next packet is predicted."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from .._base.config import as_list
from .._base.errors import InputError
from .._base.inputs import as_complex
from .._base.linalg import mean_power
from ..axes.frequency import Frequency
from ..axes.sampling import as_samples
from ..channels.source import complex_normal, seeded
from ..model.estimate import nmse
from ..model.measurement import Measurement
from ..model.offsets import fitted_to
from ..reports.results import Figures
from ..reports.summary import by_point
from ..reports.views import View
from .measured import read_variables
from .methods import Method
from .scenario import Scenario
from .sweep import Config, crossed, sweep


def run(config: Config, methods: list[Method], folder: Path) -> pd.DataFrame:
    """A row for each of the `patterns`, each method and each SNR. No method is told the noise, or of the offsets."""
    Scenario(config).require("series", "patterns")
    names = [name for name, pattern in config["patterns"].items() if pattern is not None]
    points = [point for name in names for point in crossed(methods, pattern=name, snr_db=config["snr_db"])]
    return by_point(sweep(config, points, measure, folder), ["pattern", "snr_db"])


def measure(config: Config, method: Method) -> Iterator[dict[str, Any]]:
    """A prediction is scored after its best gain, phase and timing. A window that is drawn twice counts as one user."""
    scenario = Scenario(config)
    model = method.model(scenario)
    for start, window in _windows(config):
        band = window.aperture().axes[-1]
        assert window.h is not None and isinstance(band, Frequency)
        predicted = method.estimate(model, window.to(scenario.device)).channel.cpu()
        yield {"user": start, "nmse": nmse(fitted_to(window.h, predicted, band), window.h)}


def _windows(config: Config) -> Iterator[tuple[int, Measurement]]:
    """Each with its first packet, which is the same for any SNR. h is the packet as captured."""
    path, pattern = Path(config["series"]), as_list(config["patterns"][config["pattern"]])
    series = read_variables(path, ("csi", "times", "subcarriers"))
    csi, times = as_complex("csi", series["csi"]), as_samples("times", series["times"], "seconds")[0]
    if csi.ndim != 3 or len(csi) != len(times) or csi.shape[2] < 2:
        raise InputError(f"csi in {path} must be [packets, antennas, tones], with one of the times for each packet")
    if len(pattern) < 3 or pattern != sorted(set(pattern)) or not 0 <= pattern[0] < pattern[-1] < len(csi):
        raise InputError(f"a pattern must list three or more of the {len(csi)} packets in order, not {pattern}")
    generator, ratio = seeded(config["seed"], "evaluate"), 10 ** (-config["snr_db"] / 10)
    for start in torch.randint(len(csi) - pattern[-1], (config["trials"],), generator=generator).tolist():
        chosen = start + torch.tensor(pattern)
        past, last = csi[chosen].transpose(0, 1)[None].split([len(pattern) - 1, 1], dim=2)
        y = past + math.sqrt(float(mean_power(past)) * ratio) * complex_normal(past.shape, generator)
        when: dict[str, Any] = {"times": times[chosen[:-1]], "output_times": times[chosen[-1:]]}
        yield start, Measurement(y, h=last, subcarriers=series["subcarriers"], **when)


def figures(table: pd.DataFrame, config: Config) -> Figures:
    """A panel for each pattern."""
    rows = table.replace({"method": {"ls": "last packet"}})
    return {"packets": [View(rows, "nmse", "snr_db", ["pattern"], scale="steps")]}
