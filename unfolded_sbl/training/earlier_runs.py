"""Going on from a network that has a set of weights for each geometry, where `learned_prior` has shared ones."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._base.config import merge
from ..io.runs import read_record

#: What a resumed run may change: hardware, length and reporting.
FREE = ("output_dir", "trainer", "validation", "checkpoint_every", "activation_checkpointing", "threads", "trust")
# What such a run had no key for.
_OFF: dict[str, Any] = {"known_noise": 0, "caution": 0, "noise_weight": 0, "snr_reference": "paper"}
_OFF |= dict.fromkeys(("layers", "fig6", "aliases"))


def _memory(model: dict[str, Any]) -> str:
    return str((model.get("memory_update") or {}).get("_target_")).rpartition(".")[2]


def in_its_own_terms(config: dict[str, Any], folder: Path, model_of: Callable[[str], dict[str, Any]]) -> dict[str, Any]:
    """`config`, with the model of the folder's run or of `init` if that is the only one that their weights fit.

    `model_of` gives the configuration of the model that a name or a file stands for.
    """
    earlier = read_record("run", folder / "run.json")["config"] if (folder / "run.json").is_file() else {}
    if "validation" in earlier:  # a run keeps its validation set, which once followed its seed
        config = merge(config, {"validation": {"seed": earlier["validation"].get("seed", earlier["seed"])}})
    if _memory(config["model"]) != "AtomMemory":
        return config
    restaged = str(earlier.get("name")).startswith("prior_") and earlier["name"] != config["name"]
    if restaged or _memory(earlier.get("model", {})) == "LatticeMemory":
        warnings.warn(
            f"{folder} holds a run of an earlier recipe or network, which keeps its recorded settings", stacklevel=1
        )
        return config | _OFF | earlier | {key: config[key] for key in FREE if key in config and key != "validation"}
    if config["init"] is not None and _memory(model := model_of(config["init"])) == "LatticeMemory":
        own = {key: value for key, value in config["model"].items() if not isinstance(value, dict)}
        kept = {key: own[key] for key in ("layers", "oversampling", "uplink") if own[key] is not None}
        return config | {"model": model | kept}
    return config
