"""Block errors and throughput on the neural receiver's link, with one DMRS position and with two."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from .._base.config import as_list
from .._base.errors import InputError, check_count
from ..channels.seeded_sionna import seeded_sionna
from ..channels.source import seeded
from ..reports.results import Figures
from ..reports.views import View
from .methods import PERFECT, Method
from .scenario import Scenario
from .slots import by_level, check_needs, slot_scores, with_needed_ebno
from .sweep import Config, crossed, sweep

_BATCH = 20  # slots are sent, decoded and saved so many at a time
_SLOT_SECONDS = 0.5e-3


def run(config: Config, methods: list[Method], folder: Path) -> pd.DataFrame:
    """A row for each curve at each Eb/N0 of its scheme, with `trials` as slots.

    Decoding is the slow part, so perfect knowledge has only the first number of `positions`.
    """
    check_needs(methods)
    Scenario(config).require("schemes", "positions")
    check_count("resource_blocks", config.get("resource_blocks"), 273)
    counts, points = [check_count("positions", count, 4) for count in as_list(config["positions"])], []
    for scheme in as_list(config["schemes"]):
        if not isinstance(scheme, dict) or scheme.keys() != {"mcs", "ebno_db"}:
            raise InputError("schemes must be a list of entries such as {mcs: 14, ebno_db: [2, 4]}")
        mcs, levels = check_count("mcs", scheme["mcs"], 28, least=0), sorted(as_list(scheme["ebno_db"]))
        axes = {"snr_db": levels, "first_slot": list(range(0, config["trials"], _BATCH))}
        points += crossed([PERFECT], mcs=mcs, positions=counts[0], **axes)
        points += crossed(methods, mcs=mcs, positions=counts, **axes)
    slots = sweep(config | {"grid_points": None}, points, measure, folder)
    curves = [
        with_needed_ebno(own, same[same.method == PERFECT])
        for _, same in slots.groupby(["mcs", "positions"], sort=False)
        for _, own in same.groupby("method", sort=False)
    ]
    return by_level(pd.concat(curves), ["mcs", "positions"])


def measure(config: Config, method: Method | str) -> Iterator[dict[str, Any]]:
    """All methods see the same slots. The detector is LMMSE."""
    scenario, first, estimator = Scenario(config), config["first_slot"], None
    with seeded_sionna(seeded(config["seed"], "throughput", first)), torch.no_grad():
        from ..sionna import ChannelEstimator
        from ..sionna.pusch import PuschLink

        link = PuschLink((0, 2), config["resource_blocks"], str(scenario.device), config["mcs"], config["positions"])
        slots = link.send(min(_BATCH, config["trials"] - first), config["snr_db"])
        if isinstance(method, Method):
            estimator = ChannelEstimator(link.grid, model=method.model(scenario), **link.where)
        scores = slot_scores(slots, estimator, partial(link.block_errors, k_best=False))
    megabits = (1 - scores["bler"]) * slots.bits[0].numel() / 1e6
    yield scores | {"noise_db": 10 * math.log10(slots.no), "throughput_mbps": megabits / _SLOT_SECONDS}


def figures(table: pd.DataFrame, config: Config) -> Figures:
    """The throughput against the SNR, with a panel for each scheme."""
    rows, curves = table.assign(user_snr_db=-table.noise_db.round(2)).drop(columns="snr_db"), ("method", "positions")
    return {"throughput": [View(rows, "throughput_mbps", "user_snr_db", ["mcs"], curves, ("ebno_db", "gap_db"))]}
