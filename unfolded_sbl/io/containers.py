"""Named arrays in NumPy, torch, MATLAB and HDF5 files, whichever the content shows a file to be."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from .._base.errors import InputError
from . import tensors
from .variable import Variable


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
            variables = _variables(path, head, stack)
        yield {name: replace(variable, read=partial(_read, path, variable)) for name, variable in variables.items()}


def _variables(path: Path, head: bytes, stack: ExitStack) -> dict[str, Variable]:
    if head.startswith(b"PK"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        if any(name.endswith("/data.pkl") for name in archive.namelist()):
            return tensors.variables(path)
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        return {name.removesuffix(".npy"): _numpy_variable(partial(archive.open, name)) for name in names}
    if head.startswith(b"\x93NUMPY") and b"'|O'" not in head:
        return {"h": _numpy_variable(lambda: path.open("rb"))}
    if head.startswith((b"\x80", b"\x93NUMPY")):
        raise InputError(
            f"{path} is a pickled Python object, such as a dict, which is never loaded; "
            "save plain arrays with numpy.savez(path, y=y, X=X)"
        )

    import h5py  # these formats' libraries load slowly, so only when a file needs them

    from . import hdf5, matlab

    if head.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
        return hdf5.variables(stack.enter_context(h5py.File(path, "r")))
    if head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI"):
        return matlab.variables(path)
    hint = "; in Octave, save with -v7" if head.startswith((b"# Created by Octave", b"Octave")) else ""
    raise InputError(f"{path} is not a .npz, .npy, .pt, MATLAB (v5 to v7.3) or HDF5 file{hint}")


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


def _numpy_variable(opener: Callable[[], IO[bytes]]) -> Variable:
    def read() -> np.ndarray:
        with opener() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with opener() as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(file)
    return Variable.of(shape, dtype, read)
