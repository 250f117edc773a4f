"""Records whose tensors have a row for each channel: taking some rows, and joining parts into a whole."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor

_Any = TypeVar("_Any")


class ByChannel:
    """Marks a dataclass whose tensors all start with the batch. It may hold others of its kind, and dictionaries."""

    def shared(self) -> dict[str, Any]:
        """Further arguments of its constructor, which are the same for all channels."""
        return {}


def attributes(holder: Any) -> dict[str, Any]:
    """What an object or a dictionary stores, by name."""
    return holder if isinstance(holder, dict) else vars(holder)


def altered(original: _Any, **changes: Any) -> _Any:
    """A shallow copy with other attributes: `dataclasses.replace` for a class whose constructor checks its input."""
    result = copy.copy(original)
    attributes(result).update(changes)
    return result


def mapped(record: _Any, change: Callable[[Tensor], Any]) -> _Any:
    """The record with `change` applied to each of its tensors."""
    if isinstance(record, Tensor):
        return change(record)
    if not isinstance(record, ByChannel | dict):
        return record
    return _like(record, {name: mapped(value, change) for name, value in attributes(record).items()})


def _like(record: Any, fields: dict[str, Any]) -> Any:
    return fields if isinstance(record, dict) else type(record)(**fields, **record.shared())


def rows_of(record: _Any, rows: Tensor | slice) -> _Any:
    """The record of some of the channels."""
    return mapped(record, lambda values: values[rows])


def joined(parts: Iterable[tuple[Tensor | slice, _Any]], count: int) -> _Any:
    """The record of `count` channels, from those of some rows each. Only one part is held at a time.

    What a part lacks is zero in its rows. The result is always a copy, so its tensors are ordinary ones even if the
    parts come from inference mode.
    """
    whole: Any = None
    for rows, part in parts:
        whole = filled(whole, part, rows, count)
    return whole


def filled(whole: Any, part: Any, rows: Tensor | slice, count: int) -> Any:
    """One step of `joined`: the record so far, which is None at first, with these `rows` from `part`."""
    if isinstance(part, ByChannel | dict):
        so_far = attributes(whole or {})
        fields = {name: filled(so_far.get(name), value, rows, count) for name, value in attributes(part).items()}
        return _like(part, so_far | fields)
    if not isinstance(part, Tensor):
        return whole if part is None else part
    if whole is None:
        whole = part.new_zeros(count, *part.shape[1:])
    if whole.shape[1:] != part.shape[1:]:  # parts may hold different numbers of paths
        shape = list(map(max, whole.shape[1:], part.shape[1:]))
        whole, part = _padded(whole, shape), _padded(part, shape)
    whole[rows] = part.to(whole.dtype)
    return whole


def _padded(values: Tensor, shape: list[int]) -> Tensor:
    missing = [end for wanted, size in zip(shape[::-1], values.shape[:0:-1], strict=True) for end in (0, wanted - size)]
    return torch.nn.functional.pad(values, missing) if any(missing) else values


def per_channel(values: Tensor, like: Tensor) -> Tensor:
    """One value for each channel, in a shape that broadcasts against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))
