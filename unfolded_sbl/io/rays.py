"""A ray tracer's paths, from a text table or from arrays."""

import contextlib
import math
from pathlib import Path
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from .._base.errors import InputError
from .._base.inputs import as_tensor, check_finite
from .containers import open_variables
from .names import find
from .text import number, read_lines
from .variable import check_size

_ARRAYS = ("gain", "delay", "azimuth_dep", "zenith_dep")
_ARRIVALS = ("azimuth_arr", "zenith_arr")
_LARGEST = torch.finfo(torch.float32).max
_LIMITS = {
    "delay": (-0.1, 0.1, "seconds"),
    "azimuth": (-2 * math.pi, 2 * math.pi, "radians"),
    "zenith": (0, math.pi, "radians from the vertical"),
}


class RayColumns(NamedTuple):
    """Each user's rays, padded with rays of no power. Powers sum to 1; delays are in seconds."""

    powers: Float[Tensor, "users rays"]
    phases: Float[Tensor, "users rays"]
    delays: Float[Tensor, "users rays"]
    azimuth_deg: Float[Tensor, "users rays"]
    elevation_deg: Float[Tensor, "users rays"]
    arrival_azimuth_deg: Float[Tensor, "users rays"] | None = None
    arrival_elevation_deg: Float[Tensor, "users rays"] | None = None


def read_rays(path: Path) -> RayColumns:
    """The rays of every user that has any; `RayTable` describes the two formats."""
    return _from_arrays(path) if path.suffix.lower() in (".npz", ".mat", ".h5", ".hdf5", ".pt") else _from_text(path)


def _from_arrays(path: Path) -> RayColumns:
    with open_variables(path) as variables:
        names = {key: find(path, variables, key, None, False) for key in _ARRAYS}
        if missing := [key for key, name in names.items() if name is None]:
            raise InputError(f"{path} has no {missing[0]}; a file of rays holds {', '.join(_ARRAYS)}")
        with contextlib.suppress(InputError):  # a file may serve the station's end alone
            names |= {key: find(path, variables, key, None, True) for key in _ARRIVALS}
        chosen = {key: variables[str(name)] for key, name in names.items()}
        check_size(path, sum(variable.bytes for variable in chosen.values()))
        columns = {key: as_tensor(key, variable.read()) for key, variable in chosen.items()}
    for key, values in columns.items():
        if values.ndim != 2 or values.shape != columns["gain"].shape or (values.is_complex() and key != "gain"):
            raise InputError(
                f"{path}: {key} has shape {list(values.shape)}; all must be [users, rays], and real but gain"
            )
    gain = columns.pop("gain").to(torch.complex128)
    check_finite(f"gain in {path}", gain)
    columns = {key: values.float().masked_fill(gain == 0, 0) for key, values in columns.items()}
    for key, values in columns.items():
        low, high, unit = _LIMITS[key.partition("_")[0]]
        if (odd := ~((values >= low - 1e-4) & (values <= high + 1e-4))).any():
            raise InputError(f"{path}: {key} holds {float(values[odd][0]):g}; it must be in {unit}")
    if not (heard := gain.any(1)).any():
        raise InputError(f"{path} holds no rays")
    powers = (gain.abs() / gain.norm(dim=1, keepdim=True)).square()
    parts = [powers, gain.angle(), columns.pop("delay")]
    parts += [
        90 - angles.rad2deg() if key.startswith("zenith") else angles.rad2deg() for key, angles in columns.items()
    ]
    return RayColumns(*(part[heard].float() for part in parts))


def _from_text(path: Path) -> RayColumns:
    users: list[list[list[float]]] = [[]]
    for at, line in enumerate(read_lines(path, 2**30), 1):
        if line.strip().lower() == "<ue>":
            users.append([])
        elif line.strip():
            users[-1].append(_ray(line, f"{path}, line {at}"))
    most = max(map(len, users))
    if most == 0:
        raise InputError(f"{path} holds no rays")
    table = torch.tensor([rays + [[0, 0, -math.inf, 0, 0, 0, 0]] * (most - len(rays)) for rays in users if rays])
    phase, delay, power_dbm, *angles = table.unbind(-1)
    return RayColumns((power_dbm * (math.log(10) / 10)).softmax(1), phase.deg2rad(), delay, *angles[2:], *angles[:2])


def _ray(line: str, where: str) -> list[float]:
    fields = line.split()
    values = [value for value in map(number, fields) if value is not None and abs(value) <= _LARGEST]
    if not len(fields) == len(values) == 7:
        raise InputError(f"{where}: expected <ue> or 7 numbers, not {line[:80]!r}")
    shortest, longest, unit = _LIMITS["delay"]
    if not shortest <= values[1] <= longest:
        raise InputError(f"{where}: the delay is {values[1]:g}; it must be in {unit}")
    if abs(elevation := max(values[4::2], key=abs)) > 90:
        raise InputError(
            f"{where}: an elevation of {elevation:g} degrees is beyond ±90; "
            "if the table holds zenith angles, write 90 − zenith"
        )
    return values
