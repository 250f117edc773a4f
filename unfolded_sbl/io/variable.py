"""An array in a file, known by its shape before it is read."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .._base.errors import MAX_FILE_BYTES, InputError

_KINDS = {"c": "complex", "O": "a pickled Python object, which is never loaded"} | dict.fromkeys("fiub", "real")


@dataclass(frozen=True)
class Variable:
    """An array in a file, with its axes in the order that its author saw.

    Attributes:
        kind: "real", "complex", or what it is instead of numbers.
        gathered: it joins one field of a struct array, and is read only if the user names it.
    """

    shape: tuple[int, ...]
    kind: str
    bytes: int
    read: Callable[[], np.ndarray]
    gathered: bool = False

    @classmethod
    def of(cls, shape: Sequence[int], dtype: np.dtype, read: Callable[[], np.ndarray]) -> "Variable":
        """The variable that `read` will give."""
        return cls(tuple(shape), _KINDS.get(dtype.kind, f"of type {dtype}"), math.prod(shape) * dtype.itemsize, read)

    @classmethod
    def other(cls, kind: str) -> "Variable":
        """Something that is not an array of numbers."""
        return cls((), kind, 0, lambda: np.empty(0))

    @classmethod
    def stacked(cls, parts: Sequence["Variable"]) -> "Variable":
        """The same field of every element of a struct array, along a new first axis."""
        shapes = {tuple(size for size in part.shape if size != 1) for part in parts}
        kinds = {part.kind for part in parts}
        if len(shapes) != 1 or not kinds <= {"real", "complex"}:
            return replace(cls.other("a field of a struct array whose elements differ in shape or type"), gathered=True)
        shape, size = shapes.pop(), sum(part.bytes for part in parts)
        return cls(
            (len(parts), *shape), min(kinds), size, lambda: np.stack([p.read().reshape(shape) for p in parts]), True
        )


def check_size(path: Path, size: int) -> None:
    """Raise if `size` bytes are more than may be read from one file."""
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{path} holds {size / 2**30:.0f} GiB when decompressed, above the limit of {MAX_FILE_BYTES // 2**30} GiB; "
            "split it"
        )
