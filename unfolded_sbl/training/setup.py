"""From a resolved configuration to the data and the task."""

import itertools
from pathlib import Path
from typing import Any

import torch

from ..base.config import as_list, build, call, in_use, merge
from ..base.errors import InputError, check_choice
from ..base.inputs import as_positive
from ..channels import ChannelSource, Hardware, Ofdm, OnHardware, Uplink
from ..channels.setup import LINK_KEYS, link_options
from ..estimators.loading import Blueprint
from ..files.pilots import read_pilots
from ..sbl import UnfoldedSBL
from ..sites.site import Site
from .captures import Captures
from .clipping import clip_between_layers
from .data import Scenario, TrainingData
from .pilots import LearnedPilots
from .task import Task

_KEYS = ("array", "channel", "pilots", "snr_db", "batch_size", "pilot_kind", "observations", "uplink", "ofdm")
_LAYERS = 10
_SHALLOWEST = 2  # a noisy channel stops here, so the forecasts must hold from here on


def make_data(config: dict[str, Any]) -> TrainingData | Captures:
    """The training stream and validation set that `config` describes."""
    base = {key: config[key] for key in (*_KEYS, "snr_reference", "known_noise", "layers", "hardware", *LINK_KEYS)}
    if base["layers"] is None and config["model"].get("gain_forecast") and config["model"]["layers"] is None:
        base["layers"] = _LAYERS  # it cannot learn when to stop from channels that have stopped
    if config["captures"]:
        return Captures.read(
            config["captures"], config["reading"], config["batch_size"], base["layers"], config["seed"]
        )

    def scenario(changes: dict[str, Any], purpose: str) -> Scenario:
        merged = merge(base, changes)
        hardware = call(Hardware, merged["hardware"]) if "hardware" in in_use(merged) else None
        apart = ("hardware", *LINK_KEYS)
        arguments = {key: _built(value, purpose, hardware) for key, value in merged.items() if key not in apart}
        uplinks = (
            [call(Uplink, link) for link in _each(arguments["uplink"])] if config["model"].get("uplink") else [None]
        )
        uplink = uplinks if len(uplinks) > 1 else uplinks[0]
        ofdm = [call(Ofdm, band) for band in _each(arguments["ofdm"])] if "ofdm" in in_use(arguments) else None
        if config["pilot_file"]:
            arguments["X"] = read_pilots(Path(config["pilot_file"]), getattr(arguments["array"], "antennas", 0))
        if config["freeze"] == "layers" and arguments["layers"] is not None:
            arguments["layers"] = [_SHALLOWEST, as_list(arguments["layers"])[-1]]
        return call(Scenario, arguments | {"uplink": uplink, "ofdm": ofdm, "link": link_options(merged)})

    check = config["validation"]
    fixed = {"snr_db": check["snr_db"], "batch_size": check["channels"], "known_noise": config["known_noise"] == 1}
    counts = as_list(check["pilots"])
    if isinstance(config["pilot_kind"], list) or isinstance(config["observations"], list):
        fixed |= {"pilot_kind": "gaussian", "observations": 1}
    if counts and (config["learn_pilots"] or config["pilot_file"]):
        counts = [config["pilots"]]
    validation = [scenario({**fixed, "pilots": pilots}, "validate") for pilots in counts]
    return TrainingData([scenario(changes, "train") for changes in config["mix"] or [{}]], validation, config["seed"])


def _built(spec: Any, purpose: str, hardware: Hardware | None) -> Any:
    if isinstance(spec, list):
        return [_built(entry, purpose, hardware) for entry in spec]
    made = build(spec)
    if not isinstance(made, ChannelSource):
        return made
    return (made if hardware is None else OnHardware(made, hardware)).part(purpose)


def _each(options: dict[str, Any]) -> list[dict[str, Any]]:
    """Every combination of the values of those options that are lists."""
    choices = map(as_list, options.values())
    return [dict(zip(options, values, strict=True)) for values in itertools.product(*choices)]


def make_model(config: dict[str, Any]) -> UnfoldedSBL:
    """The network at the start of training."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(config["seed"])
        model = build(config["model"])
    if not isinstance(model, UnfoldedSBL) or not (list(model.parameters()) or config["learn_pilots"]):
        raise InputError("this model has nothing to train; choose learned_step, learned_prior or learned_prior_uplink")
    if config["init"] is not None:
        Blueprint.find(config["init"]).fill(model)
    model.checkpointing = config["activation_checkpointing"]
    if config["channel_clipping"] is not None:
        clip_between_layers(model, config["channel_clipping"])
    check_choice("freeze", config["freeze"], (False, True, "layers"))
    model.requires_grad_(config["freeze"] is not True).layers.requires_grad_(not config["freeze"])
    return model.float()


def make_task(config: dict[str, Any], data: TrainingData | Captures) -> Task:
    """The network, the pilots and the site at the start of training."""
    if not 0 <= config["inner_weight"] <= 1 or not min(config["learning_rate"], config["pilot_learning_rate"]) > 0:
        raise InputError("inner_weight must be from 0 to 1, and learning_rate and pilot_learning_rate positive")
    model, first = make_model(config), data.batch(0)  # so that a bad range stops the run before it claims the folder
    if config["freeze"] and config["init"] is None and list(model.parameters()):
        raise InputError("freeze needs init, the network to hold still, such as init=learned_prior")
    if not any(weight.requires_grad for weight in model.parameters()) and not config["learn_pilots"]:
        raise InputError(f"freeze={str(config['freeze']).lower()} leaves nothing to train without learn_pilots")
    site, pilots = Site.load(config["site"]) if config["site"] else None, None
    if site is not None:
        site.check(first.geometry)
    if config["learn_pilots"]:
        one_shape = isinstance(config["pilots"], int) and not config["mix"] and not config["captures"]
        if not one_shape or first.X.ndim == 4 or first.output_subcarriers is not None:
            raise InputError(
                "learn_pilots needs one whole number of pilots, as in pilots=10, and simulated or stored channels: "
                "no mix, captures, ofdm.comb or ofdm.vary_pilots"
            )
        if config["pilot_jitter"]:
            as_positive("pilot_jitter", config["pilot_jitter"], " of beamwidths")
        pilots = LearnedPilots(first.X if first.X.ndim == 2 else first.X[0], config["learn_pilots"])
    return Task(
        model, pilots, site, config["inner_weight"], config["caution"], config["noise_weight"], config["pilot_jitter"]
    )
