"""Measurements and sets of channels from users' files."""

import contextlib
import itertools
import math
import os
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays import PAPER_FREQUENCY, SPEED_OF_LIGHT, Array
from ..base.errors import MAX_ANTENNAS, MAX_PILOTS, InputError, check_choice, check_count
from ..base.inputs import as_frequency, as_tensor, check_finite
from ..problem.measurement import Measurement
from .axes import ORDERS, Known, arrange, settle, sizes
from .containers import open_variables
from .names import find
from .positions import read_positions
from .variable import check_size

_OPTIONAL = ("noise_covariance", "subcarriers", "output_subcarriers", "delay_range", "min_distance", "polarisation")
KEYS = ("y", "X", "positions", "frequency", "h_uplink", "uplink_frequency", "h", "noise_variance", *_OPTIONAL)
UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "wavelengths": None}


def read_measurement(
    path: str | os.PathLike[str],
    *,
    keys: Mapping[str, str | None] | None = None,
    axes: Mapping[str, str] | None = None,
    positions: Any = None,
    unit: str | None = None,
    phase_sign: int = -1,
    frequency: float | None = None,
    uplink_frequency: float | None = None,
    noise_variance: Any = None,
    combiner: bool = False,
    hermitian: bool = False,
    subcarriers: Any = None,
    output_subcarriers: Any = None,
    delay_range: Any = None,
    squint: bool = True,
    min_distance: float | None = None,
) -> Measurement:
    """Read a .npz, .pt, MATLAB or HDF5 file; docs/data.md lists the forms. Arguments take the place of variables.

    Args:
        keys: the file's names for our keys, as in {"y": "rx"}. None for a name passes that key over.
        axes: orders of axes, as in {"y": "TB"}, for when the shapes leave them open.
        positions: coordinates, the path of a CSV file of them, or an `Array`, whose spacing in wavelengths and
            polarisation are kept.
        unit: of the coordinates: "m" (the default), "cm", "mm" or "wavelengths".
        phase_sign: −1 if the data follow exp(−j 2π p·u) as the paper does, +1 for exp(+j 2π p·u). It decides
            only the sign of the directions that are reported; +1 is applied by mirroring the positions.
        combiner, subcarriers, output_subcarriers, delay_range, squint, min_distance: as for `Measurement`.
        hermitian: the file's X is the W of y = Wᴴh, so it is conjugated, and is [N, T] unless `axes` names its order.
    """
    check_choice("phase_sign", phase_sign, (-1, 1))
    check_choice("unit", unit or "m", UNITS)
    nominal, polarisation = PAPER_FREQUENCY, None
    if isinstance(positions, Array):
        polarisation = positions.polarisation
        positions, unit, nominal = positions.in_wavelengths(), "wavelengths", positions.frequency
    elif isinstance(positions, str | os.PathLike):
        source = positions
        positions, stated = read_positions(Path(source))
        if stated and unit and stated != unit:
            raise InputError(f"the header of {source} gives the unit {stated}, but the unit {unit} was asked for")
        unit = unit or stated
    given = {
        "positions": positions,
        "frequency": frequency,
        "uplink_frequency": uplink_frequency,
        "noise_variance": noise_variance,
        "subcarriers": subcarriers,
        "output_subcarriers": output_subcarriers,
        "delay_range": delay_range,
        "min_distance": min_distance,
        "polarisation": polarisation,
    }
    given = {key: value for key, value in given.items() if value is not None}
    required = {"y", "X", "positions"} | ({"frequency"} if unit != "wavelengths" else set())
    antennas = None if positions is None else len(np.atleast_1d(positions))
    wanted = [key for key in KEYS if key not in given]
    metres = UNITS[unit or "m"]

    def measurement(passed_over: Collection[str]) -> Measurement:
        kept = [key for key in wanted if key not in passed_over]
        values = _read(Path(path), kept, required, keys or {}, axes or {}, Known(antennas, transposed=hermitian), given)
        for key in ("h_uplink", "subcarriers", "min_distance"):
            if key in values and "frequency" not in values:
                raise InputError(f"with {key}, the downlink carrier of {path} is needed too: give --frequency")
        carrier = as_frequency("frequency", values.setdefault("frequency", nominal))
        places = as_tensor("positions", values["positions"])
        places = places.to(torch.promote_types(places.dtype, torch.float64))
        values["positions"] = places * (-phase_sign * (metres or SPEED_OF_LIGHT / carrier))
        if hermitian:
            values["X"] = as_tensor("X", values["X"]).conj()
        return Measurement(**_squared_up(values), combiner=combiner, squint=squint)

    return _passing_over_strangers(Path(path), measurement, [key for key in wanted if key not in (keys or {})])


def _passing_over_strangers(
    path: Path, read: Callable[[Collection[str]], Measurement], unnamed: list[str]
) -> Measurement:
    """A workspace may hold something else under the name of an optional key. The file is then read without it."""
    try:
        return read(())
    except InputError as error:
        with open_variables(path) as variables:
            names = {name.lower().rsplit(".", 1)[-1] for name in variables}
        optional = [key for key in _OPTIONAL if key in unnamed and key in names]
        for count in range(1, len(optional) + 1):
            for keys in itertools.combinations(optional, count):
                with contextlib.suppress(InputError):
                    measurement = read(keys)
                    flags = " ".join(f"--key {key}=" for key in keys)
                    message = f"the file's {' and '.join(keys)} is not used ({error}); {flags} says that this is meant"
                    warnings.warn(message, stacklevel=3)
                    return measurement
        raise


def _squared_up(values: dict[str, Any]) -> dict[str, Any]:
    """Without the axes of size one that only the file needed, and with each batch axis first."""
    y, antennas = values["y"], len(values["positions"])
    if values["X"].ndim == 4 and values["X"].shape[1] == 1:
        values["X"] = values["X"][:, 0]
    if values["X"].ndim == 3 and len(values["X"]) == 1:
        values["X"] = values["X"][0]
    if "subcarriers" in values and y.ndim == 2:
        if as_tensor("subcarriers", values["subcarriers"]).any():
            raise InputError("y has no axis of subcarriers; if it has one, name it as in --axes y=TK")
        values["subcarriers"] = [0.0]
    if "h" in values and values["h"].size == len(y) * antennas * y[0, 0].size:
        values["h"] = values["h"].reshape(len(y), -1, *y.shape[2:])
    shape = np.shape(values.get("noise_covariance", 0))
    if len(shape) == 3 and shape[0] == shape[1] != shape[2]:
        values["noise_covariance"] = np.moveaxis(values["noise_covariance"], 2, 0)
    return values


def read_channels(
    path: str | os.PathLike[str], antennas: int, key: str | None = None, axes: str | None = None
) -> Tensor:
    """A set of channel vectors, [K, N, M], from the variable `h` or `key` of a file, or from a .npy file."""
    values = _read(
        Path(path), ["h"], {"h"}, {"h": key} if key else {}, {"h": axes} if axes else {}, Known(antennas), {}
    )
    channels = torch.atleast_3d(as_tensor("h", values["h"]))
    check_finite(f"h in {path}", channels)
    return channels.to(torch.promote_types(channels.dtype, torch.complex64))


def _read(
    path: Path,
    wanted: list[str],
    required: set[str],
    keys: Mapping[str, str | None],
    axes: Mapping[str, str],
    known: Known,
    given: Mapping[str, Any],
) -> dict[str, Any]:
    for key in keys:
        check_choice("--key", key, KEYS)
    with open_variables(path) as variables:
        chosen = {}
        for key in wanted:
            if key in keys and not keys[key] and key not in required:
                continue
            # A variable that the user gave to one key is not also found, by its own name, for another.
            taken = {name for other, name in keys.items() if other != key}
            name = find(
                path, {n: v for n, v in variables.items() if n not in taken}, key, keys.get(key), key in required
            )
            if name is not None:
                chosen[key] = variables[name]
        counts = {key: math.prod(variable.shape) for key, variable in chosen.items()}
        counts |= {key: as_tensor(key, value).numel() for key, value in given.items()}
        if "subcarriers" in counts:  # a lone number is their spacing
            listed = counts["subcarriers"] if counts["subcarriers"] > 1 else None
            known = replace(known, wideband=True, subcarriers=listed, outputs=counts.get("output_subcarriers"))
        orders = settle({key: variable for key, variable in chosen.items() if key in ORDERS}, axes, known)
        for key, order in orders.items():
            size = sizes(order, chosen[key].shape)
            check_count(f"the number of antennas in {key}", size["N"], MAX_ANTENNAS)
            check_count(f"the number of pilots in {key}", size["T"], MAX_PILOTS)
        check_size(path, sum(variable.bytes for variable in chosen.values()))
        values = {key: arrange(key, v.read(), orders[key]) if key in orders else v.read() for key, v in chosen.items()}
    return values | dict(given)
