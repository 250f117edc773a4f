"""Joining measurements into one batch, which is what torch's `DataLoader` does with the items of a data set."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._base.errors import InputError
from .._base.records import attributes, joined

if TYPE_CHECKING:
    from .measurement import Measurement

_OF_A_CHANNEL = ("y", "h", "h_uplink", "noise_variance")
_MATRICES = ("X", "user_beams", "noise_covariance")  # each channel has its own, or all share one


def collate(parts: Sequence["Measurement"], **_: Any) -> "Measurement":
    """The channels of all `parts`, in order. They must agree in their sizes, and in what a batch holds only once."""
    first, counts = parts[0], [len(part) for part in parts]
    batch: dict[str, Any] = {}
    for name in dict.fromkeys(name for part in parts for name in attributes(part)):
        values = [getattr(part, name, None) for part in parts]
        if len({value is None for value in values}) > 1:
            raise InputError(f"these measurements cannot form a batch: only some of them have {name}")
        if values[0] is None:
            continue
        if name in _OF_A_CHANNEL:
            batch[name] = _concatenated(name, values)
        elif name in _MATRICES:
            batch[name] = _matrices(name, values, counts)
        elif name == "rays":
            batch[name] = joined(zip(torch.arange(sum(counts)).split(counts), values, strict=True), sum(counts))
        elif not all(_same(values[0], value) for value in values):
            raise InputError(f"these measurements cannot form a batch: they differ in {name.lstrip('_')}")
    return first.changed(**batch)


def _concatenated(name: str, values: list[Any]) -> Tensor:
    shapes = list(dict.fromkeys(tuple(value.shape[1:]) for value in values))
    if len(shapes) > 1:
        raise InputError(
            f"these measurements cannot form a batch: {name} has the shape {list(shapes[0])} for one channel, "
            f"and {list(shapes[1])} for another"
        )
    return torch.cat(values)


def _matrices(name: str, values: list[Any], counts: list[int]) -> Tensor:
    """A matrix that all channels share stays one matrix, which the estimators take much faster."""
    first = values[0]
    may_share = first.ndim == 2 or (len(first) == 1 and (first.ndim > 3 or name == "noise_covariance"))
    if may_share and all(_same(first, value) for value in values):
        return first
    batched = [value[None] if value.ndim == 2 else value for value in values]
    return _concatenated(name, [own.expand(count, *own.shape[1:]) for own, count in zip(batched, counts, strict=True)])


def _same(first: Any, second: Any) -> bool:
    """Equal in content. Arrays and axes are compared by their attributes."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, Tensor):
        # Two tensors that are equal today may still need gradients of their own.
        return not (first.requires_grad or second.requires_grad) and torch.equal(first, second)
    if isinstance(first, tuple | list):
        return len(first) == len(second) and all(map(_same, first, second))
    if hasattr(first, "__dict__"):
        # What only one of them stores is a default of its class, or a result that the other has yet to compute.
        names = attributes(first).keys() | attributes(second).keys()
        return all(_same(getattr(first, name, None), getattr(second, name, None)) for name in names)
    return bool(first == second)
