"""What earlier releases stored, in today's terms.

When a key joins conf/, give it a line in `ADDED_KEYS`. For any other change to a record, add a step to `_STEPS`.
Several releases wrote each version of a format, so a step tells from the content whether it applies.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from .._base.config import merge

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
    "evaluate": _ADDED_TO_BOTH,
    "train": _ADDED_TO_BOTH
    | {
        "captures": None,
        "reading": {},
        "site": None,
        "learn_pilots": None,
        "pilot_jitter": 0,
        "freeze": False,
        "loss": None,
        "caution": 0,
        "noise_weight": 0,
        "layers": None,
    },
}
_ADDED_TO_MOTION: Record = {"hops": 1, "vary_pilots": False}


def migrated(kind: str, record: Record) -> Record:
    """A stored `record` of this `kind`, as today's release would have written it."""
    for step in _STEPS.get(kind, ()):
        record = step(record)
    return record


def _add_keys(run: Record) -> Record:
    return run | {"config": ADDED_KEYS[command_of(run["config"])] | run["config"]}


def _name_the_validation_seed(run: Record) -> Record:
    """The validation set once followed the run's own seed."""
    config = run["config"]
    if "validation" not in config:
        return run
    return run | {"config": merge({"validation": {"seed": config["seed"]}}, config)}


_STEPS: dict[str, tuple[Callable[[Record], Record], ...]] = {"run": (_add_keys, _name_the_validation_seed)}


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


def continuing(config: Record, earlier: Record, free: tuple[str, ...]) -> Record:
    """The configuration under which the training that last ran under `earlier` goes on, when `config` is asked for.

    No command can ask for a retired recipe or network. So any recipe of `learned_prior` continues such a run with its
    recorded settings, and only the `free` keys change.
    """
    config = merge(config, {"validation": {"seed": earlier["validation"]["seed"]}})
    retired_recipe = earlier["name"].startswith("prior_") and earlier["name"] != config["name"]
    if _memory(config["model"]) != "AtomMemory" or not (retired_recipe or _is_retired(earlier["model"])):
        return config
    warnings.warn("this run is of an earlier recipe or network, and keeps its recorded settings", stacklevel=1)
    only_in_todays_recipes = dict.fromkeys(("fig6", "aliases"))
    changes = {key: config[key] for key in free if key in config and key != "validation"}
    return config | only_in_todays_recipes | earlier | changes


def fitting_weights(model: Record, first: Record) -> Record:
    """The `model` to train from the weights of `first`. Those of a retired network fit only its own blocks."""
    if _memory(model) != "AtomMemory" or not _is_retired(first):
        return model
    return first | {key: model[key] for key in ("layers", "oversampling", "uplink") if model[key] is not None}


def _is_retired(model: Record) -> bool:
    return _memory(model) == "LatticeMemory"


def _memory(model: Record) -> str:
    return str((model.get("memory_update") or {}).get("_target_")).rpartition(".")[2]
