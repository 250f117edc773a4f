"""HDF5 files, those of MATLAB v7.3 among them."""

from typing import Any

import h5py
import numpy as np
import scipy.sparse

from .variable import Variable

_NUMBERS = {"double", "single", "logical"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def variables(file: Any) -> dict[str, Variable]:
    """Every dataset and sparse matrix of an open file."""
    found: dict[str, Variable] = {}

    def visit(name: str, node: Any) -> None:
        wanted = isinstance(node, h5py.Dataset) or "MATLAB_sparse" in node.attrs
        if wanted and not name.startswith("#") and "MATLAB_sparse" not in node.parent.attrs:
            found[name.replace("/", ".")] = _variable(node)

    file.visititems(visit)  # follows no link to another file
    return found


def _variable(node: Any, nested: bool = False) -> Variable:
    if "MATLAB_sparse" in node.attrs:
        return _sparse(node)
    if not isinstance(node, h5py.Dataset):
        return Variable.other("a MATLAB struct")
    if node.shape is None or node.attrs.get("MATLAB_empty"):
        return Variable.other("empty")
    if node.external or node.is_virtual:
        return Variable.other("stored in another file, which is never followed")
    matlab_class = node.attrs.get("MATLAB_class")
    name = matlab_class.decode() if isinstance(matlab_class, bytes) else matlab_class
    if name is not None and name not in _NUMBERS:
        return Variable.other(f"a MATLAB {name}")
    if h5py.check_ref_dtype(node.dtype):  # a field of a struct array points to its value in each element
        if nested or node.size > 10**6 or not all(node[()].flat):
            return Variable.other("an array of references")
        return Variable.stacked([_variable(node.file[element], nested=True) for element in node[()].flat])
    if name is None:
        return Variable.of(node.shape, _dtype(node), lambda: _values(node))
    return Variable.of(node.shape[::-1], _dtype(node), lambda: _values(node).T)  # MATLAB stores its axes in reverse


def _sparse(group: Any) -> Variable:
    """Compressed columns: `jc` says where each starts in `ir` and `data`, which an all-zero matrix lacks."""
    links = [group.get(name, getlink=True) for name in group]
    if not all(isinstance(link, h5py.HardLink) for link in links) or any(
        _variable(part, nested=True).kind not in ("real", "complex") for part in group.values()
    ):
        return Variable.other("a sparse matrix that is damaged or stored elsewhere")
    shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1
    if "data" not in group:
        return Variable.of(shape, np.dtype(float), lambda: np.zeros(shape))

    def read() -> np.ndarray:
        matrix = scipy.sparse.csc_array((_values(group["data"]), group["ir"][()], group["jc"][()]), shape)
        matrix.check_format()
        return matrix.toarray()

    return Variable.of(shape, _dtype(group["data"]), read)


def _dtype(node: Any) -> np.dtype:
    paired = [name.lower() for name in node.dtype.names or ()] in (["real", "imag"], ["re", "im"], ["r", "i"])
    return np.result_type(node.dtype[0], np.complex64) if paired else node.dtype


def _values(node: Any) -> np.ndarray:
    stored = np.asarray(node[()])
    if not node.dtype.names:
        return stored
    real, imaginary = (stored[name] for name in node.dtype.names)
    values = real.astype(_dtype(node))
    values.imag = imaginary
    return values
