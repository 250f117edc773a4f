"""What earlier releases stored, in today's terms.

When a key joins conf/, give it a line in `ADDED_KEYS`. For any other change to a record, add a step to `_STEPS`.
Several releases wrote each version of a format, so a step tells from the content whether it applies.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from .._base.config import as_list, merge

Record = dict[str, Any]

_ADDED_TO_BOTH: Record = {
    "pilot_file": None,
    "snr_reference": "paper",
    "user_beams": None,
    "known_geometry": True,
    "known_noise": 0,
}
#: For each command, the keys that its first release lacked. The value does what the releases without the key did.
ADDED_KEYS: dict[str, Record] = {
    "evaluate": _ADDED_TO_BOTH | {"reference": None, "dataset": {}},
    "train": _ADDED_TO_BOTH
    | {
        "captures": None,
        "reading": {},
        "site": None,
        "learn_pilots": None,
        "learn_array": False,
        "pilot_jitter": 0,
        "freeze": False,
        "loss": None,
        "caution": 0,
        "noise_weight": 0,
        "layers": None,
        "dataset": {},
        "optimizer": {"_target_": "unfolded_sbl.training.optimizer.MuonAndAdam"},
        "scheduler": {"_target_": "unfolded_sbl.training.optimizer.rise_and_fall"},
        "patience": None,
        "keep": "last",
    },
}
_ADDED_TO_MOTION: Record = {"hops": 1, "vary_pilots": False}
_FIRST_LAYER = "memory_update.by_grid.0.atoms.0.weight"  # [outputs, inputs of an atom]
_OF_A_SLOT = ("bler", "error", "expected", "energy", "noise", "bits")


def migrated(kind: str, record: Record) -> Record:
    """A stored `record` of this `kind`, as today's release would have written it."""
    for step in _STEPS.get(kind, ()):
        record = step(record)
    return record


def _add_keys(run: Record) -> Record:
    return run | {"config": ADDED_KEYS[command_of(run["config"])] | run["config"]}


def _add_validation_keys(run: Record) -> Record:
    """The validation set once followed the run's own seed, and was never a data set of its own."""
    config = run["config"]
    if "validation" not in config:
        return run
    return run | {"config": merge({"validation": {"seed": config["seed"], "dataset": {}}}, config)}


def _name_the_network(model_file: Record) -> Record:
    return model_file | {"config": with_network_named(model_file["config"], model_file["weights"])}


def _as_columns(point: Record) -> Record:
    """Each kind of experiment once had its own layout of scores, and named the model in place of the case."""
    if "about" in point:
        return point
    scores = {key: value for key, value in point.items() if key not in ("format", "version", "method", "package")}
    for group in ("metrics", "scores", "row"):
        scores |= scores.pop(group, {})
    scores |= dict(zip(_OF_A_SLOT, map(list, zip(*scores.pop("slots", []), strict=True)), strict=False))
    about: Record = {"method": None, "case": {}, "package": point.get("package")}
    return {name: as_list(values) for name, values in scores.items()} | {"about": about}


_STEPS: dict[str, tuple[Callable[[Record], Record], ...]] = {
    "run": (_add_keys, _add_validation_keys),
    "point": (_as_columns,),
    "model": (_name_the_network,),
}


def with_network_named(model: Record, weights: Mapping[str, Any]) -> Record:
    """The configuration `model`, with the class that `weights` fit. Two networks have had the name AtomMemory."""
    first_layer = next((value for key, value in weights.items() if str(key).endswith(_FIRST_LAYER)), None)
    if _memory(model) != "AtomMemory" or first_layer is None or first_layer.shape[-1:] != (20,):
        return model
    return model | {"memory_update": model["memory_update"] | {"_target_": "unfolded_sbl.sbl.TwentyInputMemory"}}


def command_of(config: Mapping[str, Any]) -> str:
    """The command that reads `config`, or these settings of it."""
    return "train" if "batch_size" in config else "evaluate"


def without_added_defaults(settings: Mapping[str, Any]) -> Record:
    """`settings` as a release without the added keys recorded them, so that a run's fingerprint outlives a release."""
    kept = _without(settings, ADDED_KEYS[command_of(settings)])
    if isinstance(kept.get("motion"), Mapping):
        kept["motion"] = _without(kept["motion"], _ADDED_TO_MOTION)
    return kept


def _without(settings: Mapping[str, Any], defaults: Record) -> Record:
    return {key: value for key, value in settings.items() if key not in defaults or value != defaults[key]}


def continuing(config: Record, earlier: Record, weights: Mapping[str, Any], free: tuple[str, ...]) -> Record:
    """The configuration that continues the training of `weights` under `earlier`, when `config` is asked for.

    No command can ask for a retired recipe or network. So any recipe of `learned_prior` continues such a run with its
    recorded settings, and only the `free` keys change.
    """
    config = merge(config, {"validation": {"seed": earlier["validation"]["seed"]}})
    config = _with_earlier_step_defaults(config, earlier)
    retired_recipe = earlier["name"].startswith("prior_") and earlier["name"] != config["name"]
    retired_network = _memory(with_network_named(earlier["model"], weights)) in ("LatticeMemory", "TwentyInputMemory")
    if _memory(config["model"]) != "AtomMemory" or not (retired_recipe or retired_network):
        return config
    warnings.warn("this run is of an earlier recipe or network, and keeps its recorded settings", stacklevel=1)
    only_in_todays_recipes = dict.fromkeys(("fig6", "aliases"))
    changes = {key: config[key] for key in free if key in config and key != "validation"}
    return config | only_in_todays_recipes | earlier | changes


def _with_earlier_step_defaults(config: Record, earlier: Record) -> Record:
    """`learned_step` had 12 layers and no key `refresh`, and every network trained at its own depth."""
    model, stored = dict(config["model"]), earlier["model"]
    if model.get("refresh") is False and "refresh" not in stored:
        del model["refresh"]
        if (model.get("layers"), stored.get("layers")) == (40, 12):
            model["layers"] = 12
        if model != stored:  # another network is asked for, which the folder refuses
            return config
        warnings.warn("this run is of an earlier learned_step, and keeps its recorded layers", stacklevel=1)
    at_own_depth = config["layers"] == "auto" and earlier["layers"] is None
    return config | {"model": model} | ({"layers": None} if at_own_depth else {})


def fitting_weights(model: Record, first: Record) -> Record:
    """The `model` to train from the weights of `first`. Those of `LatticeMemory` fit only its own blocks."""
    if _memory(model) != "AtomMemory" or _memory(first) != "LatticeMemory":
        return model
    return first | {key: model[key] for key in ("layers", "oversampling", "uplink") if model[key] is not None}


def _memory(model: Record) -> str:
    block = model.get("memory_update")
    return str(block.get("_target_")).removeprefix("unfolded_sbl.sbl.") if isinstance(block, Mapping) else ""
