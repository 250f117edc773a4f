"""SGCS against the bits of a report, for 3GPP's codebooks and ours, from true channels and from estimates."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from jaxtyping import Complex
from torch import Tensor

from .._base.config import as_list, switched_on
from .._base.errors import InputError, check_count
from ..feedback import ETypeII, PathReport, TypeI, sgcs
from ..feedback.report import Report
from ..reports.results import Figures
from ..reports.summary import by_point
from ..reports.views import View
from .methods import Method, perfect_knowledge
from .scenario import Scenario
from .sweep import Config, crossed, sweep


def run(config: Config, methods: list[Method], folder: Path) -> pd.DataFrame:
    """A row for each of `channels`, each method or perfect knowledge, and each report."""
    _reports(Scenario(config))  # a bad value must fail before the estimates are made
    names = [name for name, source in config["channels"].items() if source]
    if not names:
        raise InputError("channels names no source")
    points = [point for name in names for point in crossed([perfect_knowledge(config), *methods], channel=name)]
    return by_point(sweep(config, points, measure, folder), ["channel", "report", "combination", "bits"], "sgcs")


def measure(config: Config, method: Method) -> Iterator[dict[str, Any]]:
    """Every report of the same estimates, on the source that the case's `channel` names."""
    scenario = Scenario(config | {"channel": config["channels"][config["channel"]]})
    pairs = [(estimate.channel, batch.h) for estimate, batch in method.estimates(scenario)]
    estimated, true = (_by_subband(torch.cat(parts), config["subbands"]) for parts in zip(*pairs, strict=True))
    for description, report in _reports(scenario):
        similarity = sgcs(estimated if report is None else reported(report, estimated), true)
        yield description | {"user": scenario.users_of(range(len(true))), "sgcs": similarity}


def reported(report: Report, estimated: Tensor) -> Tensor:
    """What the station decodes. A user who has found nothing must still report some direction."""
    found = estimated.flatten(1).any(1)[:, None, None, None]
    return report.decode(report.encode(torch.where(found, estimated, 1)))


def _by_subband(h: Tensor, subbands: int) -> Complex[Tensor, "B N U subbands"]:
    return h.reshape(*h.shape[:2], -1, subbands, h.shape[-1] // subbands).mean(4)


def _reports(scenario: Scenario) -> list[tuple[dict[str, Any], Report | None]]:
    """Each with the columns that describe it."""
    scenario.require("channels", "subbands", "bits", "combinations")
    config, array = scenario.config, scenario.array
    if scenario.ofdm is None or switched_on(config, "motion") or config["observations"] > 1:
        raise InputError("kind=feedback reports one observation of a band of subcarriers, at one time")
    subbands = check_count("subbands", config["subbands"], scenario.ofdm.subcarriers)
    if scenario.ofdm.subcarriers % subbands:
        raise InputError(f"{scenario.ofdm.subcarriers} subcarriers do not divide into {subbands} subbands")
    reports: list[tuple[str, Any, Any]] = [("unquantised", None, None), ("Type I", None, TypeI(array, subbands))]
    reports += [("eType II", number, ETypeII(array, subbands, number)) for number in as_list(config["combinations"])]
    reports += [("PathReport", None, PathReport(array, subbands, bits)) for bits in as_list(config["bits"])]
    return [
        ({"report": kind, "combination": number, "bits": None if report is None else report.bits}, report)
        for kind, number, report in reports
    ]


def figures(table: pd.DataFrame, config: Config) -> Figures:
    """A line of panels for each method, with a panel for each channel."""
    panels = [rows for _, rows in table.groupby("method", sort=False)]
    return {"feedback": [View(pd.concat(panels), "sgcs", "bits", ["method", "channel"], ["report"])]}
