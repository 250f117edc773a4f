"""The downlink inferred from the uplink alone, against the distance between their carriers."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from jaxtyping import Float
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from .._base.config import as_list
from .._base.errors import InputError
from ..channels.setup import Ofdm, Setup
from ..channels.source import complex_normal, seeded
from ..feedback import sgcs
from ..io.runs import cached_result, digest, essential
from ..model.estimate import forecast, nmse
from ..model.measurement import Measurement
from ..reports.rows import Row, group
from ..reports.style import published_name, styles
from ..reports.summary import summarise
from .methods import Method
from .scenario import Scenario

REUSED = "uplink reused"  # the true uplink in place of the downlink
_AT_A_TIME = 16  # channels


@dataclass(frozen=True)
class _Duplex(Ofdm):
    """The uplink's subcarriers, and then as many that lie `distance` Hz higher. `subcarriers` counts both."""

    distance: float = 0

    @property
    def offsets(self) -> Float[Tensor, " K"]:
        band = Ofdm(self.subcarriers // 2, self.spacing).offsets
        return torch.cat([band, band + self.distance])


def run(scenario: Scenario, methods: list[Method], folder: Path) -> tuple[list[Row], Figure]:
    """A row for each method at each of `duplex_mhz`, and one for reusing the uplink."""
    config = scenario.config
    distances = _distances(scenario)
    jobs = [(method, distance) for method in (None, *methods) for distance in distances]
    rows = []
    for method, distance in tqdm(jobs, unit="point", desc=config["name"], smoothing=0):
        label = REUSED if method is None else method.label
        fingerprint = None if method is None else method.fingerprint()
        path = folder / "points" / f"duplex-{digest([label, fingerprint, distance])}.json"
        scores = cached_result(path, fingerprint, partial(_measure, scenario, method, distance))
        expected = fmean(scores["expected_nmse"]) if scores["expected_nmse"] else ""
        rows.append(
            {"method": label, "duplex_mhz": distance, "sgcs": fmean(scores["sgcs"]), **summarise(scores["nmse"])}
            | {"expected_nmse": expected, "trials": len(scores["nmse"])}
        )
    for (label,), curve in group(rows, ["method"]).items():
        print(label, *map(_describe, curve), sep="\n  ")
    return rows, _plot(rows, scenario)


def _distances(scenario: Scenario) -> list[float]:
    config = scenario.config
    if scenario.ofdm is None or "duplex_mhz" not in config:
        raise InputError("kind=extrapolation needs ofdm and duplex_mhz; start from experiment=extrapolation")
    raw = config["pilot_kind"] == "identity" and scenario.single("pilots") == scenario.array.antennas
    further = {"user_array", "motion", "known_geometry", "pilot_file"} & set(essential(config))
    if not raw or further or config["observations"] > 1 or scenario.ofdm.comb > 1:
        raise InputError("kind=extrapolation sounds every antenna and subcarrier once, for a user with one antenna")
    distances = as_list(config["duplex_mhz"])
    if not distances or not all(isinstance(value, int | float) and math.isfinite(value) for value in distances):
        raise InputError(f"duplex_mhz must be one or more numbers, not {config['duplex_mhz']}")
    return distances


def _measure(scenario: Scenario, method: Method | None, distance_mhz: float) -> dict[str, Any]:
    config = scenario.config
    model = None if method is None else method.model(scenario.single("grid_points"), scenario)
    source = scenario.source.part("evaluate").in_turn()
    assert scenario.ofdm is not None
    band = scenario.ofdm
    duplex = _Duplex(2 * band.subcarriers, band.spacing, squint=band.squint, distance=1e6 * distance_mhz)
    uplink_tones, downlink_tones = duplex.offsets.chunk(2)
    # As in `simulate`, where identity pilots put the power of all antennas on each in turn.
    gain = 1 if config["snr_reference"] == "entry" else scenario.array.antennas
    noise_variance = 10 ** (-scenario.single("snr_db") / 10) / gain
    scores: dict[str, list[float]] = {"sgcs": [], "nmse": [], "expected_nmse": []}
    for start in range(0, config["trials"], _AT_A_TIME):
        generator = seeded(config["seed"], "evaluate", start)
        count = min(_AT_A_TIME, config["trials"] - start)
        both = source.draw_for(Setup(scenario.array, ofdm=duplex), count, generator).downlink
        # Each uplink has the stated SNR, so that it is the same at every distance.
        power = both[..., : band.subcarriers].abs().square().mean((1, 2), keepdim=True)
        uplink, downlink = (both * power.rsqrt()).chunk(2, dim=2)
        inferred = uplink
        if method is not None and model is not None:
            measurement = Measurement(
                uplink + math.sqrt(noise_variance) * complex_normal(uplink.shape, generator),
                positions=scenario.array,
                noise_variance=noise_variance,
                blind=not config["known_noise"],
                subcarriers=uplink_tones,
                output_subcarriers=downlink_tones,
                squint=band.squint,
            )
            estimate = method.estimate(model, measurement.to(scenario.device))
            inferred = estimate.channel.cpu()
            expected = forecast(estimate)
            scores["expected_nmse"] += [] if expected is None else expected.tolist()
        scores["sgcs"] += sgcs(inferred, downlink).tolist()
        scores["nmse"] += nmse(inferred, downlink).tolist()
    return scores


def _decibels(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-30))


def _describe(row: Row) -> str:
    predicted = f", predicted {_decibels(row['expected_nmse']):.1f} dB" if row["expected_nmse"] else ""
    return f"{row['duplex_mhz']:g} MHz: SGCS {row['sgcs']:.3f}, NMSE {_decibels(row['nmse']):.1f} dB{predicted}"


def _plot(rows: list[Row], scenario: Scenario) -> Figure:
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    similarity, error = figure.subplots(1, 2)
    style = styles([row["method"] for row in rows]) | {REUSED: {"color": "0.45", "marker": "s", "linestyle": "--"}}
    for (label,), curve in group(sorted(rows, key=lambda row: row["duplex_mhz"]), ["method"]).items():
        distances = [row["duplex_mhz"] for row in curve]
        similarity.plot(distances, [row["sgcs"] for row in curve], label=published_name(label), ms=4, **style[label])
        if label != REUSED:
            error.plot(distances, [_decibels(row["nmse"]) for row in curve], ms=4, **style[label])
        if curve[0]["expected_nmse"]:
            predicted = [_decibels(row["expected_nmse"]) for row in curve]
            error.plot(distances, predicted, ":", color=style[label]["color"], label="its predicted NMSE")
    similarity.set_ylabel("SGCS")
    error.set_ylabel("NMSE (dB)")
    for axes in (similarity, error):
        axes.set_xlabel("duplex distance (MHz)")
        axes.grid(alpha=0.35)
    sizes = f"N = {scenario.array.antennas}, SNR = {scenario.single('snr_db')} dB, {scenario.config['trials']} trials"
    figure.suptitle(sizes, fontsize="medium")
    figure.legend(loc="outside lower center", ncols=4, fontsize="small", frameon=False)
    return figure
