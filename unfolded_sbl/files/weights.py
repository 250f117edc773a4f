"""model.pt: a model's configuration and weights, as plain containers and tensors only."""

import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..errors import MAX_FILE_BYTES, InputError
from .atomic import replacing
from .versions import check_stamp, stamp


def write_model(path: Path, config: dict[str, Any], weights: dict[str, Tensor], training: dict[str, Any]) -> None:
    """Save a model, with the settings that trained it."""
    tensors = {key: value.detach().cpu().clone() for key, value in weights.items()}
    with replacing(path) as temporary, temporary.open("wb") as file:
        torch.save({**stamp("model"), "config": config, "weights": tensors, "training": training}, file)


def read_stamped(kind: str, path: Path) -> dict[str, Any]:
    """Load a torch file of ours without running anything in it."""
    try:
        with zipfile.ZipFile(path) as archive:
            # torch.load checks neither the size nor the checksums.
            if sum(entry.file_size for entry in archive.infolist()) > MAX_FILE_BYTES or archive.testzip():
                raise zipfile.BadZipFile
        with warnings.catch_warnings(action="ignore"):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(
            f"{path} is not an unfolded-sbl {kind} file: it holds Python objects, which are never loaded"
        ) from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except Exception:  # torch raises many types for a damaged archive
        raise InputError(f"{path} is truncated, damaged, or not an unfolded-sbl {kind} file") from None
    check_stamp(kind, content, path)
    return content


def read_model(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The configuration and the weights in `path`."""
    content = read_stamped("model", path)
    config, weights = content.get("config"), content.get("weights")
    if not (isinstance(config, dict) and "_target_" in config and isinstance(weights, dict)):
        raise InputError(f"{path} lacks its config or its weights")
    for key, value in weights.items():
        if not isinstance(value, Tensor) or not value.isfinite().all():
            raise InputError(f"{path}: the weight {key} is not a finite tensor")
    return config, weights
