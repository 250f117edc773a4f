"""NVIDIA's Sionna Bench: NMSE beside the leaderboard's entries, and the block error rate that follows from it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from ..channels.seeded_sionna import seeded_sionna
from ..channels.source import seeded
from ..reports import style
from ..reports.results import Figures
from ..reports.rows import read_table
from ..reports.views import View
from .methods import PERFECT, Method
from .scenario import Scenario
from .slots import LS, by_level, check_needs, slot_scores
from .sweep import Config, crossed, sweep

_LEADERBOARD = Path(__file__).with_name("sionna_bench.csv")  # the entries of NVlabs/sionna-bench on 2026-11-11
_SLOTS, _DECODED = 4, 4  # at a time; and one such batch in so many is decoded, which is the slow part


def run(config: Config, methods: list[Method], folder: Path) -> pd.DataFrame:
    """A row for each method at each Eb/N0, with `snr_db` as Eb/N0 and `trials` as slots.

    The published entries read the pilots alone, so each method has a row that does too.
    """
    check_needs(methods)
    levels = config["snr_db"]
    points = crossed([LS], snr_db=levels) + crossed(methods, use_data=[False, True], snr_db=levels)
    slots = sweep(config | {"grid_points": None}, points + crossed([PERFECT], snr_db=levels), measure, folder)
    return by_level(slots.drop(columns="use_data")).rename(columns={"blocks": "codewords"})


def measure(config: Config, method: Method | str) -> Iterator[dict[str, Any]]:
    """Every method sees the same users, bits and noise, and every Eb/N0 the same users."""
    scenario, label, estimator, batches = Scenario(config), str(method), None, []
    with seeded_sionna(seeded(config["seed"], "sionna bench")) as phy, torch.no_grad():
        from ..sionna import ChannelEstimator
        from ..sionna.link import CARRIER, BenchLink

        link = BenchLink(config.get("speed_kmh", 3), str(scenario.device))
        if isinstance(method, Method):
            label, model = label + ", pilots alone" * (not config["use_data"]), method.model(scenario)
            estimator = ChannelEstimator(
                link.grid, link.array, CARRIER, model, use_data=config["use_data"], **link.where
            )
        elif method == LS:
            estimator = phy.ofdm.LSChannelEstimator(link.grid, interpolation_type="lin", **link.where)
        for index, first in enumerate(range(0, config["trials"], _SLOTS)):
            decode = link.block_errors if index % _DECODED == 0 else None
            if estimator is not None or decode is not None:
                phy.config.seed = int(torch.randint(2**31, (), generator=seeded(config["seed"], "slots", index)))
                slots = link.send(min(_SLOTS, config["trials"] - first), config["snr_db"])
                batches.append({"method": label} | slot_scores(slots, estimator, decode))
    yield from batches


def leaderboard() -> pd.DataFrame:
    """The published NMSE of each entry at each Eb/N0, which is in the column `snr_db`."""
    return read_table(_LEADERBOARD).melt("method", var_name="snr_db", value_name="nmse").astype({"snr_db": int})


def figures(table: pd.DataFrame, config: Config) -> Figures:
    """NMSE beside the leaderboard's entries, and the block error rate."""
    ours, theirs = (rows.rename(columns={"snr_db": "ebno"}) for rows in (table, leaderboard()))
    errors = View(
        ours[ours.method != PERFECT], "nmse", "ebno", behind=theirs.assign(method=style.PUBLISHED + theirs.method)
    )
    return {"sionna_bench": [errors, View(ours, "bler", "ebno")]}
