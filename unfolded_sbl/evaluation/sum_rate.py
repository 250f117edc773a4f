"""The whole loop of FDD: pilots, an estimate at each user, its report in a few bits, and a precoder for all users."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from jaxtyping import Complex
from torch import Tensor

from .._base.config import as_list, switched_on
from .._base.errors import InputError
from ..channels.source import seeded
from ..feedback import PathReport, precode, sector_pilots, sgcs, sum_rate
from ..feedback.vectors import unit_norm
from ..reports import style
from ..reports.results import Figures
from ..reports.rows import read_table
from ..reports.summary import by_point
from ..reports.views import View
from .codebooks import reported
from .methods import PERFECT, Method, perfect_knowledge
from .scenario import Scenario
from .sweep import Config, crossed, sweep

#: From the result files of Sohrabi, Attiah and Yu (foadsohrabi/DL-DSC-FDD-Massive-MIMO).
PUBLISHED = Path(__file__).with_name("sohrabi.csv")
_PILOT_SEED = 0  # the pilots are part of the design, so they do not change with the seed of the channels

Groups = Complex[Tensor, "draws users N"]


def run(config: Config, methods: list[Method], folder: Path) -> pd.DataFrame:
    """A row for each method at each of `bits`, and rows without a report for it and for perfect knowledge."""
    scenario = Scenario(config)
    _reports(scenario)  # a bad value must fail before the estimates are made
    precode(torch.ones(1, 1, 1), config["regularisation"])
    point = {axis: scenario.single(axis) for axis in ("pilots", "snr_db")}
    points = crossed([perfect_knowledge(config), *methods], users=scenario.users, **point)
    table = by_point(sweep(config, points, measure, folder), ["bits"], "sum_rate")
    return table.assign(antennas=scenario.array.antennas, published=table.bits.map(_published(scenario)))


def measure(config: Config, method: Method) -> Iterator[dict[str, Any]]:
    """Every report of the same estimates. A trial is a group of users."""
    scenario = Scenario(config | {"trials": config["trials"] * config["users"]})
    if config["sector_pilots"] and scenario.X is None and method.label != PERFECT:
        generator = seeded(_PILOT_SEED, "sector pilots")
        scenario.X = sector_pilots(scenario.array, config["pilots"], config["sector_deg"], generator)
    pairs = [(estimate.channel, batch.h) for estimate, batch in method.estimates(scenario)]
    estimated, true = (torch.cat(parts).unflatten(0, (-1, scenario.users)) for parts in zip(*pairs, strict=True))
    first_users = scenario.users_of(range(0, scenario.config["trials"], scenario.users))
    for report in [None] if method.label == PERFECT else [None, *_reports(scenario)]:
        bits = None if report is None else report.bits
        yield {"bits": bits, "user": first_users} | _scores(config, estimated, true, report)


def _reports(scenario: Scenario) -> list[PathReport]:
    scenario.require("bits", "regularisation", "sector_deg", "sector_pilots")
    config = scenario.config
    if any(switched_on(config, group) for group in ("ofdm", "user_array", "motion")) or config["observations"] > 1:
        raise InputError("kind=sum_rate serves users with one antenna, on one frequency and at one time")
    return [PathReport(scenario.array, 1, bits, sector_deg=config["sector_deg"]) for bits in as_list(config["bits"])]


def _scores(config: Config, estimated: Groups, true: Groups, report: PathReport | None) -> dict[str, Tensor]:
    directions = unit_norm(estimated, dim=2)
    if report is not None:
        directions = reported(report, directions.flatten(0, 1)[..., None, None]).reshape(true.shape)
    # Data are sent at the power of a pilot, which is N.
    entry_noise = 10 ** (-config["snr_db"] / 10)
    noise_variance = entry_noise if config["snr_reference"] == "entry" else entry_noise / true.shape[2]
    # The textbook precoders need each channel's norm too. They are given the estimate's, at no cost in bits.
    scaled = directions * torch.linalg.vector_norm(estimated, dim=2, keepdim=True)
    precoders = {
        "sum_rate": precode(directions, config["regularisation"]),
        "zero_forcing": precode(directions, 0),
        "pseudo_inverse": _at_unit_power(torch.linalg.pinv(scaled).mT),
        "matched_filter": _at_unit_power(scaled.conj()),
    }
    similarity = sgcs(directions.flatten(0, 1), true.flatten(0, 1)).reshape(true.shape[:2]).mean(1)
    return {name: sum_rate(true, beams, noise_variance) for name, beams in precoders.items()} | {"sgcs": similarity}


def _at_unit_power(beams: Groups) -> Groups:
    return unit_norm(beams.flatten(1), dim=1).reshape(beams.shape)


def _published(scenario: Scenario) -> dict[Any, float]:
    """The published network's rate for each number of bits, if this is one of its settings."""
    config = scenario.config
    channel = config["channel"]
    link = {key: config[key] for key in ("pilots", "snr_db", "snr_reference")}
    same_link = link == {"pilots": 8, "snr_db": 10, "snr_reference": "entry"} and not switched_on(config, "hardware")
    same_array = config["array"]["_target_"].endswith(".ula") and config["array"]["spacing"] == 0.5
    lone_paths = channel["_target_"].endswith(".Clustered") and (channel["paths"], channel["spread_deg"]) == (1, 0)
    if not (same_link and same_array and scenario.array.antennas == 64 and lone_paths):
        return {}
    table = read_table(PUBLISHED)
    same = table[["users", "paths", "sector_deg"]] == [scenario.users, channel["clusters"], channel["sector_deg"]]
    return table[same.all(axis=1)].set_index("bits").sum_rate.to_dict()


def figures(table: pd.DataFrame, config: Config) -> Figures:
    """Each method's reports under two precoders, beside the published network and the rates without a report."""
    quantised, whole = table[table.bits.notna()], table[table.bits.isna()]
    plain = quantised[["bits"]].assign(method=quantised.method + ", pseudo-inverse", sum_rate=quantised.pseudo_inverse)
    network = quantised[["bits"]].assign(method=f"{style.PUBLISHED}network", sum_rate=quantised.published)
    whole = whole.assign(method=whole.method.where(whole.method == PERFECT, whole.method + ", unquantised"))
    rows = pd.concat([quantised, plain, network.drop_duplicates(), whole]).drop(columns="published")
    return {"sum_rate": [View(rows, "sum_rate", "bits")]}
