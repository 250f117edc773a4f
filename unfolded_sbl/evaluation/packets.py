"""A measured series of packets from radios that are not synchronised, in which the next packet is predicted."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from jaxtyping import Complex, Float
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from .._base.config import as_list
from .._base.errors import InputError
from .._base.inputs import as_complex
from .._base.linalg import mean_power
from ..axes.frequency import Frequency
from ..axes.sampling import as_samples
from ..channels.source import complex_normal, seeded
from ..io.containers import open_variables
from ..io.runs import cached_result, digest
from ..io.sources import file_digest
from ..model.estimate import nmse
from ..model.measurement import Measurement
from ..model.offsets import fitted_to
from ..reports.rows import Row, group
from ..reports.style import published_name, styles
from ..reports.summary import summarise
from .methods import Method
from .scenario import Scenario


@dataclass(frozen=True)
class _Series:
    csi: Complex[Tensor, "packets N K"]
    times: Float[Tensor, " packets"]
    subcarriers: Any

    @classmethod
    def read(cls, path: Path) -> "_Series":
        with open_variables(path) as variables:
            if missing := {"csi", "times", "subcarriers"} - set(variables):
                raise InputError(f"{path} lacks {' and '.join(sorted(missing))}")
            csi, times, subcarriers = (variables[key].read() for key in ("csi", "times", "subcarriers"))
        series = cls(as_complex("csi", csi), as_samples("times", times, "seconds")[0], subcarriers)
        if series.csi.ndim != 3 or len(series.csi) != len(series.times) or series.csi.shape[2] < 2:
            raise InputError(f"csi in {path} must be [packets, antennas, tones], with one of the times for each packet")
        return series

    def windows(self, pattern: list[int], snr_db: float, config: dict[str, Any]) -> Iterator[Measurement]:
        """Each has its own times. They start at the same packets for any SNR, and h is the packet as captured."""
        if len(pattern) < 3 or pattern != sorted(set(pattern)) or not 0 <= pattern[0] < pattern[-1] < len(self.csi):
            raise InputError(
                f"a pattern must list three or more of the {len(self.csi)} packets in order, not {pattern}"
            )
        generator = seeded(config["seed"], "evaluate")
        for start in torch.randint(len(self.csi) - pattern[-1], (config["trials"],), generator=generator):
            chosen = start + torch.tensor(pattern)
            packets, times = self.csi[chosen].transpose(0, 1)[None], self.times[chosen]
            past = packets[:, :, :-1]
            noise = math.sqrt(float(mean_power(past)) * 10 ** (-snr_db / 10)) * complex_normal(past.shape, generator)
            yield Measurement(
                past + noise,
                h=packets[:, :, -1:],
                subcarriers=self.subcarriers,
                times=times[:-1],
                output_times=times[-1:],
            )


def run(scenario: Scenario, methods: list[Method], folder: Path) -> tuple[list[Row], Figure]:
    """A row for each of the `patterns`, each method and each SNR. No method is told the noise, or of the offsets."""
    config, rows = scenario.config, []
    if not config.get("series") or not config.get("patterns"):
        raise InputError("kind=packets needs series and patterns; start from experiment=packets")
    series, source = _Series.read(Path(config["series"])), file_digest(Path(config["series"]))
    patterns = {name: as_list(pattern) for name, pattern in config["patterns"].items() if pattern is not None}
    jobs = [(name, method, level) for name in patterns for method in methods for level in as_list(config["snr_db"])]
    for name, method, snr_db in tqdm(jobs, unit="point", desc=config["name"], smoothing=0):
        path = folder / "points" / f"packets-{digest([method.fingerprint(), source, patterns[name], snr_db])}.json"
        measure = partial(_measure, scenario, method, series.windows(patterns[name], snr_db, config))
        errors = cached_result(path, method.fingerprint(), measure)["nmse"]
        point = {"pattern": name, "snr_db": snr_db, "trials": len(errors)}
        rows.append({"method": method.label, **point, **summarise(errors)})
    for (name, label), curve in group(rows, ["pattern", "method"]).items():
        cells = ", ".join(f"{row['snr_db']:g}: {10 * math.log10(row['nmse']):.1f}" for row in curve)
        print(f"{name} packets, {label}, NMSE in dB at snr_db = {cells}")
    return rows, _plot(rows)


def _measure(scenario: Scenario, method: Method, windows: Iterator[Measurement]) -> dict[str, list[float]]:
    model, errors = method.model(scenario.single("grid_points"), scenario), []
    for window in windows:
        band = window.aperture().axes[-1]
        assert window.h is not None and isinstance(band, Frequency)
        predicted = method.estimate(model, window.to(scenario.device)).channel.cpu()
        errors += nmse(fitted_to(window.h, predicted, band), window.h).tolist()
    return {"nmse": errors}


def _plot(rows: list[Row]) -> Figure:
    panels, style = group(rows, ["pattern"]), styles([row["method"] for row in rows])
    figure = Figure(figsize=(1 + 3.3 * max(2, len(panels)), 3.7), layout="constrained")
    columns = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, ((name,), panel) in zip(columns, panels.items(), strict=True):
        for (method,), curve in group(panel, ["method"]).items():
            label = "Last packet" if method == "ls" else published_name(method)
            levels = [10 * math.log10(row["nmse"]) for row in curve]
            axes.plot([f"{row['snr_db']:g}" for row in curve], levels, label=label, ms=4, lw=1, **style[method])
        axes.set(xlabel="SNR of the added noise (dB)", title=f"{name}, {panel[0]['trials']} trials")
        axes.grid(alpha=0.35)
    columns[0].set_ylabel("NMSE of the next packet (dB)")
    figure.legend(*columns[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure
