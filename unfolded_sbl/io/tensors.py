"""Files that torch.save wrote, loaded without running anything in them."""

import pickle
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._base.errors import MAX_FILE_BYTES, InputError
from .._base.inputs import as_tensor
from .variable import Variable


def load(path: Path, what: str, advice: str) -> Any:
    """The content of `path`. Errors say that it is not `what`, and give `advice` if it holds other objects."""
    try:
        with zipfile.ZipFile(path) as archive:
            # torch.load checks neither the size nor the checksums.
            if sum(entry.file_size for entry in archive.infolist()) > MAX_FILE_BYTES or archive.testzip():
                raise zipfile.BadZipFile
        with warnings.catch_warnings(action="ignore"), torch.sparse.check_sparse_tensor_invariants():
            return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(f"{path} is not {what}: it holds Python objects, which are never loaded{advice}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except Exception:  # torch raises many types for a damaged archive
        raise InputError(f"{path} is truncated, damaged, or not {what}") from None


def variables(path: Path) -> dict[str, Variable]:
    """The tensors and numbers in a dictionary; a lone tensor is `h`."""
    content = load(path, "a torch file of tensors", "; convert NumPy arrays with torch.as_tensor before saving")
    return dict(_entries("", content if isinstance(content, Mapping) else {"h": content}))


def _entries(prefix: str, content: Mapping[Any, Any]) -> Iterator[tuple[str, Variable]]:
    for key, value in content.items():
        if isinstance(value, Mapping):
            yield from _entries(f"{prefix}{key}.", value)
        else:
            yield f"{prefix}{key}", _variable(value)


def _variable(value: Any) -> Variable:
    try:
        tensor = value if isinstance(value, Tensor) else as_tensor("", value)
    except InputError:
        return Variable.other(f"a Python {type(value).__name__}")
    kind, size = "complex" if tensor.is_complex() else "real", tensor.numel() * tensor.element_size()
    return Variable(tuple(tensor.shape), kind, size, lambda: as_tensor("", tensor).numpy(force=True))
