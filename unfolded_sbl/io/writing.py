"""Estimates into .npz, MATLAB and HDF5 files."""

import io
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._base.choices import MAT_VERSIONS
from .._base.errors import InputError, check_choice
from ..model.estimate import Estimate
from ..model.merge_atoms import direction_axes
from .atomic import check_writable, replacing
from .versions import stamp

SUFFIXES = (".npz", ".mat", ".h5", ".hdf5")
_MAT5_LIMIT = 2**31 - 2**10  # bytes in one variable


def check_output(path: Path) -> None:
    """Raise unless `path` names a format that is written, in a place that can be."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot tell the format of {path}; end it in {', '.join(SUFFIXES)}")
    check_writable(path)


def write_estimate(
    path: str | os.PathLike[str], estimate: Estimate, settings: Mapping[str, Any] | None = None, mat_version: str = "5"
) -> None:
    """Save `estimate`, with its channel under `h` and `settings` as JSON text. The suffix chooses the format."""
    names = ("directions", "gains", "delays", "distances", "user_directions", "dopplers", "noise_variance")
    errors = ("expected_nmse", "error_variance", "posterior_nmse")
    choices = ("without_positions", "without_uplink", "unsynchronised")
    tensors = {"h": estimate.channel} | {name: vars(estimate)[name] for name in names + errors + choices}
    axes = None if estimate.aperture is None else direction_axes(estimate.aperture, estimate.channel[:1])
    tensors |= {name.replace("directions", "direction_axes"): rows[0] for name, rows in (axes or {}).items()}
    tensors = (estimate.extras or {}) | tensors
    arrays = {name: value.numpy(force=True) for name, value in tensors.items() if value is not None}
    write_variables(Path(path), {**arrays, **stamp("estimate"), "settings": json.dumps(settings or {})}, mat_version)


def write_variables(path: Path, variables: Mapping[str, Any], mat_version: str = "5") -> None:
    """Save arrays and text atomically. A .mat file is v7.3 if that is asked for or v5 cannot hold it."""
    check_output(path)
    check_choice("mat_version", mat_version, MAT_VERSIONS)
    suffix = path.suffix.lower()
    large = any(np.asarray(value).nbytes > _MAT5_LIMIT for value in variables.values())
    with replacing(path) as temporary:
        if suffix == ".npz":
            with temporary.open("wb") as file:
                np.savez(file, **variables)
        elif suffix != ".mat":
            with _new_hdf5(temporary) as file:
                file.update(variables)
        elif mat_version == "7.3" or large:
            _write_mat73(temporary, variables)
        else:
            import scipy.io

            scipy.io.savemat(temporary, variables, appendmat=False, oned_as="column")


@contextmanager
def _new_hdf5(path: Path, **options: Any) -> Iterator[Any]:
    """The file is built in memory, because HDF5 crashes the process when it closes one after a failed write."""
    import h5py

    content = io.BytesIO()
    with h5py.File(content, "w", **options) as file:
        yield file
    path.write_bytes(content.getbuffer())


def _write_mat73(path: Path, variables: Mapping[str, Any]) -> None:
    """HDF5 behind MATLAB's header, with axes reversed and each variable's class in an attribute."""
    with _new_hdf5(path, userblock_size=512) as file:
        for name, value in variables.items():
            if isinstance(value, str):
                file[name] = np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None]
                file[name].attrs.update(MATLAB_class=np.bytes_("char"), MATLAB_int_decode=np.int32(2))
                continue
            array = np.asarray(value)
            part = np.float32 if array.real.dtype == np.float32 else np.float64
            stored = np.ascontiguousarray(array.reshape(array.shape + (1,) * (2 - array.ndim)).T)
            file[name] = (
                stored.view([("real", part), ("imag", part)]) if np.iscomplexobj(array) else stored.astype(part)
            )
            file[name].attrs["MATLAB_class"] = np.bytes_("single" if part is np.float32 else "double")
    with path.open("rb+") as header:
        header.write(
            b"MATLAB 7.3 MAT-file, written by unfolded-sbl, HDF5 schema 1.00 .".ljust(116) + bytes(9) + b"\x02IM"
        )
