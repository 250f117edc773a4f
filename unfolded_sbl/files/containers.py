"""Named arrays in .npz, .npy, MATLAB and HDF5 files. Shapes are known before any data is read."""

import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import MAX_FILE_BYTES, InputError

_MAT_NUMBERS = {"double", "single"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


@dataclass(frozen=True)
class Variable:
    """An array in a file, with its axes in the order that its author saw.

    Attributes:
        kind: "real", "complex", or what it is instead of numbers.
    """

    shape: tuple[int, ...]
    kind: str
    bytes: int
    read: Callable[[], np.ndarray]


@contextmanager
def open_variables(path: Path) -> Iterator[dict[str, Variable]]:
    """The variables of `path`, whatever its extension says. Fields of a struct or group are `outer.inner`."""
    try:
        with path.open("rb") as file:
            head = file.read(128)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if not head:
        raise InputError(f"{path} is empty")
    with ExitStack() as stack:
        with _damage(path):
            variables = _reader(path, head)(path, stack)
        yield {name: replace(variable, read=partial(_read, path, variable)) for name, variable in variables.items()}


def check_size(path: Path, size: int) -> None:
    """Raise if `size` bytes are more than may be read from one file."""
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{path} holds {size / 2**30:.0f} GiB when decompressed, above the limit of {MAX_FILE_BYTES // 2**30} GiB; "
            "split it"
        )


def _reader(path: Path, head: bytes) -> Callable[[Path, ExitStack], dict[str, Variable]]:
    import h5py  # the formats' libraries load slowly, so only when a file is read

    if head.startswith(b"PK"):
        return _npz
    if head.startswith(b"\x93NUMPY"):
        return _npy
    if head.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
        return _hdf5
    if head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI"):
        return _mat
    if head.startswith(b"\x80"):
        raise InputError(
            f"{path} is a pickled Python object, which is never loaded; save plain arrays with numpy.savez"
        )
    hint = "; in Octave, save with -v7" if head.startswith((b"# Created by Octave", b"Octave")) else ""
    raise InputError(f"{path} is not a .npz, .npy, MATLAB (v5 to v7.3) or HDF5 file{hint}")


@contextmanager
def _damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path} does not fit in memory; split it") from None
    except Exception as error:  # each library has its own assortment of types for a damaged file
        raise InputError(f"{path} is truncated or damaged ({error})") from None


def _read(path: Path, variable: Variable) -> np.ndarray:
    with _damage(path):
        return variable.read()


def _describe(shape: tuple[int, ...], dtype: np.dtype, read: Callable[[], np.ndarray]) -> Variable:
    kinds = {
        "c": "complex",
        "f": "real",
        "i": "real",
        "u": "real",
        "O": "a pickled Python object, which is never loaded",
    }
    return Variable(tuple(shape), kinds.get(dtype.kind, f"of type {dtype}"), math.prod(shape) * dtype.itemsize, read)


def _numpy_variable(opener: Callable[[], IO[bytes]]) -> Variable:
    def read() -> np.ndarray:
        with opener() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with opener() as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(file)
    return _describe(shape, dtype, read)


def _npy(path: Path, stack: ExitStack) -> dict[str, Variable]:
    return {"h": _numpy_variable(lambda: path.open("rb"))}


def _npz(path: Path, stack: ExitStack) -> dict[str, Variable]:
    archive = stack.enter_context(zipfile.ZipFile(path))
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name.removesuffix(".npy"): _numpy_variable(partial(archive.open, name)) for name in names}


def _hdf5(path: Path, stack: ExitStack) -> dict[str, Variable]:
    import h5py

    variables: dict[str, Variable] = {}

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and not name.startswith("#"):
            variables[name.replace("/", ".")] = _dataset(node)

    stack.enter_context(h5py.File(path, "r")).visititems(visit)  # follows no link to another file
    return variables


def _dataset(node: Any) -> Variable:
    matlab_class = node.attrs.get("MATLAB_class")
    paired = [name.lower() for name in node.dtype.names or ()] in (["real", "imag"], ["re", "im"], ["r", "i"])

    def read() -> np.ndarray:
        values = np.asarray(node[()])
        if paired:
            real, imaginary = (values[name] for name in node.dtype.names)
            values = real.astype(np.result_type(real.dtype, np.complex64))
            values.imag = imaginary
        return values if matlab_class is None else values.T  # MATLAB stores its axes in reverse

    if node.shape is None or node.attrs.get("MATLAB_empty"):
        return Variable((0,), "empty", 0, read)
    shape = node.shape if matlab_class is None else node.shape[::-1]
    if node.external or node.is_virtual:
        return Variable(shape, "stored in another file, which is never followed", 0, read)
    name = matlab_class.decode() if isinstance(matlab_class, bytes) else matlab_class
    if name is not None and name not in _MAT_NUMBERS:
        return Variable(shape, f"a MATLAB {name}", 0, read)
    if paired:
        return Variable(shape, "complex", node.size * node.dtype.itemsize, read)
    return _describe(shape, node.dtype, read)


def _mat(path: Path, stack: ExitStack) -> dict[str, Variable]:
    import scipy.io

    check_size(path, _mat_size(path))
    listed = scipy.io.whosmat(path, appendmat=False)
    check_size(path, 8 * sum(math.prod(shape) for _, shape, kind in listed if kind in ("struct", "cell")))
    with warnings.catch_warnings(action="ignore"):
        content = scipy.io.loadmat(path, appendmat=False)
    return dict(item for name, _, _ in listed for item in _mat_fields(name, content[name]))


def _mat_fields(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _mat_fields(f"{name}.{field}", value.flat[0][field])
    elif isinstance(value, np.ndarray) and value.dtype.kind in "iufc":
        yield name, _describe(value.shape, value.dtype, lambda: value)
    else:
        yield name, Variable((), "a MATLAB cell, struct array, sparse matrix or text", 0, lambda: value)


def _mat_size(path: Path) -> int:
    """The decompressed size of a v5 file, from the tag at the start of each variable."""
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
