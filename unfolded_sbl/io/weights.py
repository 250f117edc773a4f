"""model.pt: a model's configuration and weights, as plain containers and tensors only."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._base.errors import InputError
from . import tensors
from .atomic import replacing
from .migrations import migrated
from .versions import check_stamp, stamp


def write_model(
    path: Path,
    config: dict[str, Any],
    weights: dict[str, Tensor],
    training: dict[str, Any],
    site: dict[str, Any] | None = None,
) -> None:
    """Save a model, with the settings that trained it, and the variables of any `site` that is part of it."""
    copies = {key: value.detach().cpu().clone() for key, value in weights.items()}
    with replacing(path) as temporary, temporary.open("wb") as file:
        torch.save({**stamp("model"), "config": config, "weights": copies, "training": training, "site": site}, file)


def read_stamped(kind: str, path: Path) -> dict[str, Any]:
    """Load a torch file of ours without running anything in it."""
    advice = "; save a model with unfolded_sbl.save_model" * (kind == "model")
    content = tensors.load(path, f"an unfolded-sbl {kind} file", advice)
    if isinstance(content, dict) and content and all(isinstance(value, Tensor) for value in content.values()):
        raise InputError(f"{path} is not an unfolded-sbl {kind} file: it holds weights alone{advice}")
    check_stamp(kind, content, path)
    return content


def read_model(path: Path) -> tuple[dict[str, Any], dict[str, Tensor], Any]:
    """The configuration, the weights and any site's variables in `path`, from this release or an earlier one."""
    content = read_stamped("model", path)
    config, weights = content.get("config"), content.get("weights")
    if not (isinstance(config, dict) and "_target_" in config and isinstance(weights, dict)):
        raise InputError(f"{path} lacks its config or its weights")
    for key, value in weights.items():
        if not isinstance(value, Tensor) or not value.isfinite().all():
            raise InputError(f"{path}: the weight {key} is not a finite tensor")
    content = migrated("model", content)
    return content["config"], content["weights"], content.get("site")
