"""MATLAB files up to v7. Those of v7.3 are HDF5."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from .._base.errors import InputError
from .variable import Variable, check_size


def variables(path: Path) -> dict[str, Variable]:
    """Each is loaded alone, so that one which SciPy cannot make sense of spoils no other."""
    check_size(path, _size(path))
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        parts = scipy.io.matlab.varmats_from_mat(file)
        return dict(item for name, part in parts if name for item in _load(path, name, part))


def _load(path: Path, name: str, part: IO[bytes]) -> list[tuple[str, Variable]]:
    try:
        shape, kind = _header(part)
        if kind in ("struct", "cell"):
            check_size(path, 8 * math.prod(shape))
        if kind in ("cell", "char", "function"):
            return [(name, Variable.other(f"a MATLAB {kind}"))]
        value = scipy.io.loadmat(part)[name]
        if isinstance(value, scipy.io.matlab.MatlabOpaque):
            # Before SciPy 1.18 every object is called "None", and its record starts with its name.
            *names, _, matlab_class = np.array(value[0].item()[:-1]).astype(str).tolist()
            return [(names[0] if names else name, Variable.other(f"a MATLAB {matlab_class}"))]
        return list(_fields(name, value))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # SciPy has an assortment of types for what it cannot read
        return [(name, Variable.other(f"damaged, or of a MATLAB type that cannot be read ({error})"))]


def _header(part: IO[bytes]) -> tuple[tuple[int, ...], str]:
    """The shape and the class of the one variable in `part`."""
    try:
        ((_, shape, kind),) = scipy.io.whosmat(part)
    except TypeError:  # SciPy asks for the shape of an object, which has none
        return (), "object"
    return shape, kind


def _fields(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if scipy.sparse.issparse(value):
        yield name, Variable.of(value.shape, value.dtype, value.toarray)
    elif type(value) is not np.ndarray:
        yield name, Variable.other("a MATLAB object")
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value.flat[0][field])
    elif value.dtype.names:
        yield name, Variable.other(f"a MATLAB struct array, with fields such as {name}.{value.dtype.names[0]}")
        for field in value.dtype.names:
            parts = [part for element in value.flatten("F") for _, part in _fields("", element[field])]
            if len(parts) == value.size:
                yield f"{name}.{field}", Variable.stacked(parts)
    elif value.dtype.kind in "biufc":
        yield name, Variable.of(value.shape, value.dtype, lambda: value)
    else:
        yield name, Variable.other("a MATLAB cell or text")


def _size(path: Path) -> int:
    """The decompressed size of the file, from the tag at the start of each variable."""
    total, end = 0, path.stat().st_size
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(128)[126:] == b"IM" else ">II")
        while file.tell() < end:
            kind, size = tag.unpack(file.read(8))
            after = file.tell() + size
            if after > end:
                raise EOFError("it ends inside a variable")
            total += (
                tag.unpack(zlib.decompressobj().decompress(file.read(min(size, 4096)), 8))[1] if kind == 15 else size
            )
            file.seek(after)
    return total
