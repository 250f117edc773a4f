"""The downlink inferred from the uplink alone, against the distance between their carriers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from jaxtyping import Float
from torch import Tensor

from .._base.config import as_list
from .._base.errors import InputError
from ..channels.setup import Ofdm, Setup
from ..channels.source import complex_normal, seeded
from ..feedback import sgcs
from ..io.runs import essential
from ..model.estimate import nmse
from ..model.measurement import Measurement
from ..reports.results import Figures
from ..reports.summary import by_point
from ..reports.views import View
from .methods import Method
from .scenario import Scenario
from .sweep import Config, crossed, sweep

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


def run(config: Config, methods: list[Method], folder: Path) -> pd.DataFrame:
    """A row for each method at each of `duplex_mhz`, and one for reusing the uplink."""
    scenario = Scenario(config)
    points = crossed([REUSED, *methods], duplex_mhz=_distances(scenario), snr_db=scenario.single("snr_db"))
    return by_point(sweep(config, points, measure, folder), ["duplex_mhz"]).assign(antennas=scenario.array.antennas)


def _distances(scenario: Scenario) -> list[float]:
    config = scenario.config
    scenario.require("duplex_mhz")
    raw = config["pilot_kind"] == "identity" and scenario.single("pilots") == scenario.array.antennas
    further = {"user_array", "motion", "known_geometry", "pilot_file"} & set(essential(config))
    if not raw or further or config["observations"] > 1 or scenario.ofdm is None or scenario.ofdm.comb > 1:
        raise InputError("kind=extrapolation sounds every antenna and subcarrier once, for a user with one antenna")
    distances = as_list(config["duplex_mhz"])
    if not distances or not all(isinstance(value, int | float) and math.isfinite(value) for value in distances):
        raise InputError(f"duplex_mhz must be one or more numbers, not {config['duplex_mhz']}")
    return distances


def measure(config: Config, method: Method | str) -> Iterator[dict[str, Any]]:
    """Each downlink against what is inferred of it."""
    scenario = Scenario(config)
    source = scenario.source.part("evaluate").in_turn()
    assert scenario.ofdm is not None
    band = scenario.ofdm
    duplex = _Duplex(2 * band.subcarriers, band.spacing, squint=band.squint, distance=1e6 * config["duplex_mhz"])
    uplink_tones, downlink_tones = duplex.offsets.chunk(2)
    # As in `simulate`, where identity pilots put the power of all antennas on each in turn.
    gain = 1 if config["snr_reference"] == "entry" else scenario.array.antennas
    noise_variance = 10 ** (-scenario.single("snr_db") / 10) / gain
    for start in range(0, config["trials"], _AT_A_TIME):
        generator = seeded(config["seed"], "evaluate", start)
        count = min(_AT_A_TIME, config["trials"] - start)
        both = source.draw_for(Setup(scenario.array, ofdm=duplex), count, generator).downlink
        # Each uplink has the stated SNR, so that it is the same at every distance.
        power = both[..., : band.subcarriers].abs().square().mean((1, 2), keepdim=True)
        uplink, downlink = (both * power.rsqrt()).chunk(2, dim=2)
        inferred, expected = uplink, None
        if isinstance(method, Method):
            measurement = Measurement(
                uplink + math.sqrt(noise_variance) * complex_normal(uplink.shape, generator),
                positions=scenario.array,
                noise_variance=noise_variance,
                blind=not config["known_noise"],
                subcarriers=uplink_tones,
                output_subcarriers=downlink_tones,
                squint=band.squint,
            )
            estimate = method.estimate(method.model(scenario), measurement.to(scenario.device))
            inferred, expected = estimate.channel.cpu(), estimate.expected_nmse
        scores = {"sgcs": sgcs(inferred, downlink), "nmse": nmse(inferred, downlink), "expected_nmse": expected}
        yield scores | {"user": scenario.users_of(range(start, start + count))}


def figures(table: pd.DataFrame, config: Config) -> Figures:
    """The similarity, and the methods' NMSE beside their own predictions of it."""
    ours = table[table.method != REUSED]
    predicted = ours[["duplex_mhz"]].assign(method=ours.method + ", as it predicts", nmse=ours.expected_nmse)
    views = [View(table, "sgcs", "duplex_mhz"), View(pd.concat([ours, predicted]), "nmse", "duplex_mhz")]
    return {"extrapolation": views}
