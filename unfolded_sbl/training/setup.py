"""From a resolved configuration to the data and the task."""

import itertools
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .._base.config import as_list, build, call, import_target, merge, switched_on
from .._base.errors import InputError, check_choice, check_count
from .._base.inputs import as_positive
from .._base.precision import in_precision
from .._base.randomness import global_streams
from ..channels import ChannelSource, Hardware, Ofdm, OnHardware, Uplink
from ..channels.setup import LINK_KEYS, link_options
from ..io.pilots import read_pilots
from ..model.estimator import needs_of
from ..model.measurement import Measurement
from ..registry.loading import Blueprint
from ..sbl import UnfoldedSBL
from ..sites.errors import ArrayErrors
from ..sites.site import Site
from .clipping import clip_between_layers
from .data import Scenario, TrainingData
from .datasets import GivenData, given_data
from .pilots import LearnedPilots
from .task import Task

_KEYS = ("array", "channel", "pilots", "snr_db", "batch_size", "pilot_kind", "observations", "uplink", "ofdm")
_OF_LAYERS = ("layers", "inner_weight", "activation_checkpointing")
_LAYERS = 10
# Deeper, the gradient through shared weights grows by decades and is mostly noise; shallower, layers learn to be hasty.
_STABLE_DEPTHS = [10, 14]
_SHALLOWEST = 2  # a noisy channel stops here, so the forecasts must hold from here on


def with_depth_chosen(config: dict[str, Any]) -> dict[str, Any]:
    """`config` with what layers=auto stands for. Weights that were trained in a few layers then serve in many."""
    if config["layers"] != "auto":
        return config
    model = config.get("model") or {}
    is_tied = str(model.get("_target_")).endswith(".UnfoldedSBL") and model.get("tied", True)
    is_deep = isinstance(model.get("layers"), int) and model["layers"] > _STABLE_DEPTHS[1]
    return config | {"layers": [*_STABLE_DEPTHS] if is_tied and is_deep else None}


def make_data(config: dict[str, Any], uplink: bool | None = None) -> TrainingData | GivenData:
    """The training stream and validation set of `config`; by default with an uplink if its model needs one."""
    config = with_depth_chosen(config)
    base = {key: config[key] for key in (*_KEYS, "snr_reference", "known_noise", "layers", "hardware", *LINK_KEYS)}
    if base["layers"] is None and config["model"].get("gain_forecast") and config["model"]["layers"] is None:
        base["layers"] = _LAYERS  # it cannot learn when to stop from channels that have stopped
    if config["captures"] or config["dataset"]:
        return given_data(config, base["layers"])
    if config["validation"].get("dataset"):
        raise InputError("validation.dataset needs dataset or captures, the items to train on")
    with_uplink = "uplink" in needs_of(_drawn(config)) if uplink is None else uplink

    def scenario(changes: dict[str, Any], purpose: str) -> Scenario:
        merged = merge(base, changes)
        for key in ("ofdm", "user_array", "motion"):  # each of several choices changes the base, as one would
            if isinstance(merged[key], list):
                merged[key] = [entry and merge(base[key], entry) for entry in merged[key]]
        hardware = call(Hardware, merged["hardware"]) if switched_on(merged, "hardware") else None
        apart = ("hardware", *LINK_KEYS)
        arguments = {key: _built(value, purpose, hardware) for key, value in merged.items() if key not in apart}
        uplinks = [call(Uplink, link) for link in _each(arguments["uplink"])] if with_uplink else [None]
        ofdm = _bands(arguments["ofdm"]) if switched_on(arguments, "ofdm") else None
        if config["pilot_file"]:
            arguments["X"] = read_pilots(Path(config["pilot_file"]), getattr(arguments["array"], "antennas", 0))
        if config["freeze"] == "layers" and arguments["layers"] is not None:
            arguments["layers"] = [_SHALLOWEST, max(max(as_list(end)) for end in as_list(arguments["layers"]))]
        return call(
            Scenario,
            arguments
            | {
                "uplink": uplinks if len(uplinks) > 1 else uplinks[0],
                "ofdm": ofdm,
                "link": link_options(merged, choices=True),
            },
        )

    check = config["validation"]
    fixed = {"snr_db": check["snr_db"], "batch_size": check["channels"], "known_noise": config["known_noise"] == 1}
    counts = as_list(check["pilots"])
    if isinstance(config["pilot_kind"], list) or isinstance(config["observations"], list):
        fixed |= {"pilot_kind": "gaussian", "observations": 1}
    if counts and (config["learn_pilots"] or config["pilot_file"]):
        counts = [config["pilots"]]
    validation = [scenario({**fixed, "pilots": pilots}, "validate") for pilots in counts]
    scenarios = [scenario(changes, "train") for changes in config["mix"] or [{}]]
    return TrainingData(scenarios, validation, config["seed"], check["seed"])


def _built(spec: Any, purpose: str, hardware: Hardware | None) -> Any:
    if isinstance(spec, list):
        return [_built(entry, purpose, hardware) for entry in spec]
    made = build(spec)
    if not isinstance(made, ChannelSource):
        return made
    return (made if hardware is None else OnHardware(made, hardware)).part(purpose)


def _bands(spec: Any) -> list[Any]:
    """What a batch picks from. A list of settings, of which None has no band, becomes a list of such lists."""
    if isinstance(spec, list):
        return [None if entry is None else _bands(entry) for entry in spec]
    return [call(Ofdm, band) for band in _each(spec)]


def _each(options: dict[str, Any]) -> list[dict[str, Any]]:
    """Every combination of the values of those options that are lists."""
    choices = map(as_list, options.values())
    return [dict(zip(options, values, strict=True)) for values in itertools.product(*choices)]


def _drawn(config: dict[str, Any]) -> Any:
    with global_streams(check_count("seed", config["seed"], 2**63, least=0)):
        model = build(config["model"])
    if not isinstance(model, nn.Module):
        raise InputError("model must be a mapping whose _target_ names a torch.nn.Module")
    return model


def make_model(config: dict[str, Any]) -> Any:
    """The network at the start of training."""
    model = _drawn(config)
    if not (list(model.parameters()) or config["learn_pilots"] or config["learn_array"]):
        raise InputError(
            "this model has no parameters, so nothing to train; choose learned_step, learned_prior or lamp"
        )
    if config["init"] is not None:
        Blueprint.find(config["init"]).fill(model)
    check_choice("freeze", config["freeze"], (False, True, "layers"))
    if config["freeze"] is True:
        model.requires_grad_(False)
    if isinstance(model, UnfoldedSBL):
        model.checkpointing = config["activation_checkpointing"]
        if config["channel_clipping"] is not None:
            clip_between_layers(model, config["channel_clipping"])
        model.layers.requires_grad_(not config["freeze"])
    elif asked := [key for key in _OF_LAYERS if with_depth_chosen(config)[key]] + ["freeze=layers"] * (
        config["freeze"] == "layers"
    ):
        raise InputError(f"{asked[0]} needs the layers of an UnfoldedSBL, and this is a {type(model).__name__}")
    return in_precision(model, torch.float32)


def _loss(config: dict[str, Any]) -> Any:
    if (given := config.get("loss")) is None:
        return None
    loss = import_target(given) if isinstance(given, str) else build(given)
    if not callable(loss) or config["inner_weight"] or config["caution"] or isinstance(loss, type):
        raise InputError(
            "loss must name a function of an estimate and its measurement, or build one by _target_; "
            "it takes the place of inner_weight and caution"
        )
    return loss


def _site(config: dict[str, Any], first: Measurement) -> Site | ArrayErrors | None:
    """The one that is named, or else that of `init`."""
    site = Site.load(config["site"]) if config["site"] else config["init"] and Blueprint.find(config["init"]).site
    check_choice("learn_array", config["learn_array"], (False, True))
    if config["learn_array"]:
        as_positive("array_learning_rate", config["array_learning_rate"])
        errors = ArrayErrors(first.geometry, site)
        errors.delays.requires_grad_(first.wideband)  # or several processes would wait for their gradient
        return errors
    if site is not None:
        site.check(first.geometry)
    return site


def make_task(config: dict[str, Any], data: TrainingData | GivenData) -> Task:
    """The network, the pilots and the site at the start of training."""
    if not 0 <= config["inner_weight"] <= 1 or not min(config["learning_rate"], config["pilot_learning_rate"]) > 0:
        raise InputError("inner_weight must be from 0 to 1, and learning_rate and pilot_learning_rate positive")
    model, first = make_model(config), data.batch(0)  # so that a bad range stops the run before it claims the folder
    if config["freeze"] and config["init"] is None and list(model.parameters()):
        raise InputError("freeze needs init, the network to hold still, such as init=learned_prior")
    if not (
        any(weight.requires_grad for weight in model.parameters()) or config["learn_pilots"] or config["learn_array"]
    ):
        raise InputError(
            f"freeze={str(config['freeze']).lower()} leaves nothing to train without learn_pilots or learn_array"
        )
    site, pilots = _site(config, first), None
    if config["learn_pilots"]:
        one_shape = isinstance(config["pilots"], int) and not config["mix"] and isinstance(data, TrainingData)
        if not one_shape or first.X.ndim == 4 or first.output_subcarriers is not None:
            raise InputError(
                "learn_pilots needs one whole number of pilots, as in pilots=10, and simulated or stored channels: "
                "no mix, captures, dataset, ofdm.comb or ofdm.vary_pilots"
            )
        if config["pilot_jitter"]:
            as_positive("pilot_jitter", config["pilot_jitter"], " of beamwidths")
        pilots = LearnedPilots(first.X if first.X.ndim == 2 else first.X[0], config["learn_pilots"])
    if config.get("loss") is not None and first.h is None:
        raise InputError("a loss of your own needs the true channels, and these captures have no h")
    weights = (config[key] for key in ("inner_weight", "caution", "noise_weight", "pilot_jitter"))
    return Task(model, pilots, site, *weights, loss=_loss(config), batch_size=len(first))  # type: ignore[misc]
