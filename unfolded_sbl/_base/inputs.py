"""What callers pass, as tensors and plain numbers."""

import math
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .errors import InputError


def as_tensor(name: str, value: Any) -> Tensor:
    """`value` as a dense tensor of single or double precision, sharing its memory where possible."""
    tensor = value if isinstance(value, Tensor) else _from_numpy(name, value)
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    if tensor.is_complex():
        return tensor.to(torch.promote_types(tensor.dtype, torch.complex64))
    if tensor.dtype.itemsize <= 2:
        return tensor.float()
    return tensor if tensor.is_floating_point() else tensor.double()


def _from_numpy(name: str, value: Any) -> Tensor:
    if "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value):
        value = value.toarray()
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; leave them out, or fill them")
    try:
        array = np.asarray(value)
    except (ValueError, RuntimeError):
        raise InputError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {array.dtype}")
    if array.dtype.char in "gG":  # torch has no extended precision
        array = array.astype(complex if array.dtype.kind == "c" else float)
    if not array.dtype.isnative or not array.flags.writeable or any(step < 0 for step in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)


def as_complex(name: str, value: Any) -> Tensor:
    """`value` in the complex type of its precision."""
    tensor = as_tensor(name, value)
    return tensor.to(tensor.dtype.to_complex()).resolve_conj()


def as_positive(name: str, value: Any, unit: str = "") -> float:
    """`value` as one positive number. `unit` completes the error, as in " of wavelengths"."""
    try:
        tensor = as_tensor(name, value)
    except InputError:
        raise InputError(f"{name} must be a positive number{unit}, not {value!r}") from None
    if tensor.numel() != 1:
        raise InputError(f"{name} must be one number{unit}, but has shape {list(tensor.shape)}")
    check_constant(name, tensor)
    if tensor.is_complex() or not 0 < tensor.item() < math.inf:
        raise InputError(f"{name} must be a positive number{unit}, not {tensor.item()}")
    return tensor.item()


def as_frequency(name: str, value: Any) -> float:
    """`value` as a carrier."""
    return as_positive(name, value, " in Hz")


def plain(value: Any) -> Any:
    """A NumPy or torch scalar as the Python number that it holds; anything else as it is."""
    return value.item() if isinstance(value, np.generic | np.ndarray | Tensor) and value.ndim == 0 else value


def check_constant(name: str, values: Tensor) -> None:
    """Raise if the caller expects a gradient for something that gets none."""
    if values.requires_grad and torch.is_grad_enabled():
        raise InputError(f"no gradient flows to {name}, only to y, X, h_uplink and positions; pass {name}.detach()")


def check_finite(name: str, values: Tensor) -> None:
    """Raise if `values` holds NaN or inf, and name the first rows that do."""
    if values.detach().sum().isfinite():
        return
    rows = [str(row) for row, part in enumerate(values) if not part.isfinite().all()]
    if rows:
        more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
        raise InputError(f"{name} has NaN or inf in row {', '.join(rows[:5])}{more} (counting from 0)")
