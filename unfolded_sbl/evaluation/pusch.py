"""The link of NVIDIA's neural receiver: block error rates, and how far each estimator is from perfect knowledge."""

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
from ..reports import style
from ..reports.results import Figures
from ..reports.views import View
from .methods import PERFECT, Method
from .scenario import Scenario
from .slots import LS, by_level, check_needs, slot_scores, with_needed_ebno
from .sweep import Config, crossed, sweep

#: From the result files of NVlabs/neural_rx: BLER at 1 dB, and Eb/N0 at BLER 0.1.
PUBLISHED = {
    "perfect knowledge, K-best": (0.284, 1.72),
    "large neural receiver": (0.443, 2.27),
    "LMMSE, K-best": (0.526, 2.43),
    "real-time neural receiver": (0.665, 2.95),
    "LS, LMMSE detector": (0.928, 4.19),
}
_SAVED = 8  # slots are saved so many at a time


def run(config: Config, methods: list[Method], folder: Path) -> pd.DataFrame:
    """A row for each curve at each Eb/N0, with `snr_db` as Eb/N0 and `trials` as slots.

    The data lie on the same resource elements whatever the ports, so the references have the first pair alone.
    """
    check_needs(methods)
    Scenario(config).require("ports")
    check_count("resource_blocks", config.get("resource_blocks"), 273)
    pairs = as_list(config["ports"])
    pairs = pairs if pairs and isinstance(pairs[0], list) else [pairs]
    if any(len(set(pair)) != len(pair) or len(pair) != 2 or not set(pair) <= {0, 1, 2, 3} for pair in pairs):
        raise InputError(f"ports must be pairs of different DMRS ports from 0 to 3, not {config['ports']}")
    at = partial(crossed, snr_db=sorted(as_list(config["snr_db"])), first_slot=list(range(0, config["trials"], _SAVED)))
    points = at([PERFECT], ports=pairs[:1]) + at(methods, ports=pairs) + at([LS], ports=pairs[:1])
    slots = sweep(config | {"grid_points": None}, points, measure, folder)
    curves = [with_needed_ebno(own, slots[slots.method == PERFECT]) for _, own in slots.groupby("method", sort=False)]
    return by_level(pd.concat(curves))


def measure(config: Config, method: Method | str) -> Iterator[dict[str, Any]]:
    """All methods see the same slots. They are detected by K-best, but those of Sionna's LS by LMMSE."""
    scenario, first, ports = Scenario(config), config["first_slot"], config["ports"]
    with seeded_sionna(seeded(config["seed"], "pusch", first)), torch.no_grad():
        from ..sionna import ChannelEstimator
        from ..sionna.pusch import PuschLink

        link = PuschLink(ports, config["resource_blocks"], str(scenario.device))
        label, estimator = (f"{LS}, LMMSE detector", link.least_squares) if method == LS else (PERFECT, None)
        if isinstance(method, Method):
            label = f"{method}, ports {ports[0]} and {ports[1]}"
            estimator = ChannelEstimator(link.grid, model=method.model(scenario), **link.where)
    for index in range(first, min(first + _SAVED, config["trials"])):
        with seeded_sionna(seeded(config["seed"], "slot", index)), torch.no_grad():
            slot = link.send(1, config["snr_db"])
            scores = slot_scores(slot, estimator, partial(link.block_errors, k_best=method != LS))
        yield {"method": label} | scores


def figures(table: pd.DataFrame, config: Config) -> Figures:
    """The block error rate, beside the published receivers'."""
    theirs = [
        {"method": style.PUBLISHED + name, "ebno": level, "bler": rate}
        for name, (at_1_db, needed) in PUBLISHED.items()
        for level, rate in ((1, at_1_db), (needed, 0.1))
    ]
    ours = table.rename(columns={"snr_db": "ebno"})
    return {"pusch": [View(ours, "bler", "ebno", beside=("ebno_db", "gap_db"), behind=pd.DataFrame(theirs))]}
