"""Small files of ours that hold plain arrays under a stamp, so that NumPy and MATLAB read them too."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from .._base.errors import InputError
from .containers import open_variables
from .variable import check_size
from .versions import VERSIONS, check_stamp, stamp
from .writing import write_variables


def write_arrays(kind: str, path: Path, values: Mapping[str, Any], mat_version: str = "5") -> None:
    """Save those of `values` that are not None. The version is a number of its own, since few readers keep text."""
    arrays = {key: v.numpy(force=True) if isinstance(v, Tensor) else v for key, v in values.items() if v is not None}
    write_variables(path, {**arrays, **stamp(kind), _marker(kind): VERSIONS[kind]}, mat_version)


def read_arrays(kind: str, path: Path, main: str) -> tuple[dict[str, np.ndarray], bool]:
    """The arrays of a file of this `kind`, and True; or of a user's own file, the `main` one alone, and False."""
    with open_variables(path) as variables:
        numeric = {name: variable for name, variable in variables.items() if variable.kind in ("real", "complex")}
        stamped = _marker(kind) in numeric
        if stamped:
            version = numeric[_marker(kind)].read().ravel().tolist()
            whole = len(version) == 1 and version[0] in range(2**10)
            check_stamp(kind, stamp(kind) | {"version": int(version[0].real) if whole else version}, path)
        elif "format" in variables and "version" in variables:
            raise InputError(f"{path} is another kind of unfolded-sbl file, or a damaged one, and not a {kind} file")
        elif path.suffix.lower() == ".npy":
            numeric = dict(zip([main], numeric.values(), strict=False))
        if main not in numeric:
            found = ", ".join(list(variables)[:30]) or "nothing"
            raise InputError(f"{path} is not a {kind} file, and has no array of numbers called {main} (found: {found})")
        wanted = numeric if stamped else {main: numeric[main]}
        check_size(path, sum(variable.bytes for variable in wanted.values()))
        return {name: variable.read() for name, variable in wanted.items()}, stamped


def _marker(kind: str) -> str:
    return f"{kind}_version"
