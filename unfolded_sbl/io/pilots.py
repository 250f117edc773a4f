"""Files of pilots: X [T, N] under a stamp, or a user's own X."""

from pathlib import Path

import torch
from jaxtyping import Complex
from torch import Tensor

from .._base.errors import InputError
from .._base.inputs import as_complex, check_finite
from .stamped import read_arrays, write_arrays


def write_pilots(path: Path, X: Complex[Tensor, "T N"]) -> None:
    """The suffix chooses the format."""
    write_arrays("pilots", path, {"X": X})


def read_pilots(path: Path, antennas: int) -> Complex[Tensor, "T N"]:
    """X at unit mean power, as the simulators' pilots are."""
    X = as_complex("X", read_arrays("pilots", path, "X")[0]["X"]).to(torch.complex128)
    if X.ndim != 2 or X.shape[1] != antennas:
        raise InputError(f"X in {path} has shape {list(X.shape)}, but {antennas} antennas call for [T, {antennas}]")
    check_finite(f"X in {path}", X)
    if not X.any():
        raise InputError(f"X in {path} is all zero")
    X = X / X.abs().max()
    return (X / X.abs().square().mean().sqrt()).to(torch.complex64)
