"""Measurements and sets of channels from users' files."""

import contextlib
import itertools
import os
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.choices import INTERLEAVINGS, UNITS
from .._base.errors import InputError, check_choice
from .._base.inputs import as_frequency, as_tensor, check_finite
from ..arrays import PAPER_FREQUENCY, SPEED_OF_LIGHT, Array
from ..axes.frequency import implied_carrier
from ..axes.time import as_times, unit_doubt
from ..model.measurement import Measurement
from .axes import Known
from .captures import warn_if_without_phase
from .containers import open_variables
from .contents import KEYS, LINK_KEYS, OPTIONAL_KEYS, Contents, read_contents
from .positions import read_positions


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
    user_array: Any = None,
    times: Any = None,
    output_times: Any = None,
    doppler_range: Any = None,
    sounded: Any = None,
    synchronised: bool | None = None,
    interleaved: str | None = None,
) -> Measurement:
    """Read a .npz, .pt, MATLAB or HDF5 file; docs/data.md lists the forms. Arguments take the place of variables.

    Args:
        keys: the file's names for our keys, as in {"y": "rx"}. None for a name passes that key over.
        axes: orders of axes, as in {"y": "TB"}, for when the shapes leave them open.
        positions, user_array: coordinates, the path of a CSV file of them, or an `Array`, whose spacing in wavelengths
            and polarisation are kept.
        unit: of the coordinates: "m" (the default), "cm", "mm" or "wavelengths".
        phase_sign: −1 if the data follow exp(−j 2π p·u) as the paper does, +1 for exp(+j 2π p·u). It decides
            only the sign of the directions that are reported; +1 is applied by mirroring the positions.
        hermitian: the file's X is the W of y = Wᴴh, so it is conjugated, and is [N, T] unless `axes` names its order.
        interleaved: "re-im" or "im-re", if the last axis of y alternates real and imaginary parts.
        all others: as for `Measurement`.
    """
    return read_file(**locals())[0]


def read_file(
    path: str | os.PathLike[str],
    *,
    keys: Mapping[str, str | None] | None,
    axes: Mapping[str, str] | None,
    unit: str | None,
    phase_sign: int,
    combiner: bool,
    hermitian: bool,
    squint: bool,
    interleaved: str | None = None,
    **given: Any,
) -> tuple[Measurement, Contents]:
    """`read_measurement`, and how the file held it."""
    check_choice("phase_sign", phase_sign, (-1, 1))
    check_choice("unit", unit or "m", UNITS)
    check_choice("interleaved", interleaved or INTERLEAVINGS[0], INTERLEAVINGS)
    given, keys = {key: value for key, value in given.items() if value is not None}, keys or {}
    arrays = {key: _Geometry.of(given.get(key), unit) for key in ("user_array", "positions")}
    given |= {key: own.places for key, own in arrays.items() if own.places is not None}
    given |= {} if (labels := arrays["positions"].polarisation) is None else {"polarisation": labels}
    wanted = [key for key in KEYS if key not in given]
    unnamed = [key for key in wanted if key not in keys]

    def read(passed_over: Collection[str], single: bool) -> tuple[Measurement, Contents]:
        kept, known = [key for key in wanted if key not in passed_over], Known(transposed=hermitian)
        contents = read_contents(Path(path), kept, keys, axes or {}, replace(known, single=single), given, interleaved)
        values = _squared_up(dict(contents.values), contents.orders)
        if "times" in unnamed and "times" in values and "doppler_range" not in values:
            soundings = values["y"].shape[-1 - ("subcarriers" in values)]
            if doubt := unit_doubt(as_times(values["times"], soundings, slow=True)):
                raise InputError(doubt)
        if located := {key: own for key, own in arrays.items() if key in values}:
            values["frequency"] = carrier = _carrier(Path(path), values, located.values())
            values |= {key: own.in_metres(values[key], carrier, phase_sign) for key, own in located.items()}
        if hermitian and "X" in values:
            values["X"] = as_tensor("X", values["X"]).conj()
        return Measurement(**values, combiner=combiner, squint=squint), contents

    measurement, contents = _passing_over_strangers(Path(path), read, unnamed)
    if "X" not in contents.values or measurement.wideband:
        warn_if_without_phase(contents.values["y"], contents.orders["y"], "y" in (axes or {}))
    return measurement, contents


@dataclass(frozen=True)
class _Geometry:
    """An array as an argument gives it. Without `places`, the file may hold them."""

    places: Any
    unit: str
    polarisation: Tensor | None = None
    nominal: float = PAPER_FREQUENCY

    @classmethod
    def of(cls, given: Any, unit: str | None) -> "_Geometry":
        if isinstance(given, Array):
            return cls(given.in_wavelengths(), "wavelengths", given.polarisation, given.frequency)
        if not isinstance(given, str | os.PathLike):
            return cls(given, unit or "m")
        places, stated = read_positions(Path(given), unit_known=unit is not None)
        if stated and unit and stated != unit:
            raise InputError(f"the header of {given} gives the unit {stated}, but the unit {unit} was asked for")
        return cls(places, unit or stated or "m")

    def in_metres(self, places: Any, carrier: float, phase_sign: int) -> Any:
        places = as_tensor("positions", places)
        places = places.to(torch.promote_types(places.dtype, torch.float64))
        places = places * (-phase_sign * (UNITS[self.unit] or SPEED_OF_LIGHT / carrier))
        return places if self.polarisation is None else Array(places, carrier, self.polarisation)


def _carrier(path: Path, values: Mapping[str, Any], arrays: Collection[_Geometry]) -> float:
    """Positions in wavelengths need none, unless something else is in Hz or metres."""
    if "frequency" in values:
        return as_frequency("frequency", values["frequency"])
    if any(own.unit != "wavelengths" for own in arrays):
        raise InputError(f"{path} has no frequency; name it with --key frequency=NAME, or give --frequency")
    if "subcarriers" in values and (carrier := implied_carrier(values["subcarriers"])) < np.inf:
        return carrier
    for key in values.keys() & {"h_uplink", "subcarriers", "min_distance"}:
        raise InputError(f"with {key}, the downlink carrier of {path} is needed too: give --frequency")
    return list(arrays)[-1].nominal


def _passing_over_strangers(
    path: Path, read: Callable[[Collection[str], bool], tuple[Measurement, Contents]], unnamed: list[str]
) -> tuple[Measurement, Contents]:
    """A workspace may hold something else under the name of an optional key. The file is then read without it.

    Many channels with their time stamps look like one channel with its soundings, so that reading comes last.
    """
    with open_variables(path) as variables:
        names = {name.lower().rsplit(".", 1)[-1] for name in variables}
    optional = [key for key in OPTIONAL_KEYS if key in unnamed and key in names]

    def attempt(passed_over: Collection[str]) -> tuple[Measurement, Contents]:
        return read(passed_over, not set(LINK_KEYS).intersection(optional).difference(passed_over))

    try:
        return attempt(())
    except InputError as error:
        for count in range(1, len(optional) + 1):
            for keys in itertools.combinations(optional, count):
                with contextlib.suppress(InputError):
                    result = attempt(keys)
                    flags = " ".join(f"--key {key}=" for key in keys)
                    message = f"the file's {' and '.join(keys)} is not used ({error}); {flags} says that this is meant"
                    warnings.warn(message, stacklevel=3)
                    return result
    return read((), True)


def _squared_up(values: dict[str, Any], orders: Mapping[str, str]) -> dict[str, Any]:
    """Without the axes of size one that only the file needed, and with each batch axis first."""
    y = values["y"]
    if "S" in orders.get("X", "") and "K" not in orders["X"] and "K" in orders["y"]:
        values["X"] = values["X"][:, :, None]
    if "sounded" in values:
        values["sounded"] = _as_y_has_it(as_tensor("sounded", values["sounded"]), y.shape)
    if "X" in values and values["X"].ndim == 4 and values["X"].shape[1] == 1:
        values["X"] = values["X"][:, 0]
    for key in values.keys() & {"X", "user_beams"}:
        values[key] = values[key][0] if values[key].ndim == 3 and len(values[key]) == 1 else values[key]
    if "h" in values and values["h"][0, 0].size == y[0, 0].size == 1:
        values["h"] = values["h"].reshape(len(y), -1, *y.shape[2:])
    shape = np.shape(values.get("noise_covariance", 0))
    if len(shape) == 3 and shape[0] == shape[1] != shape[2]:
        values["noise_covariance"] = np.moveaxis(values["noise_covariance"], 2, 0)
    return values


def _as_y_has_it(sounded: Tensor, shape: tuple[int, ...]) -> Tensor:
    """MATLAB saves a list as a row or a column, and a table may lie either way round."""
    if sounded.ndim != 2 or (sounded.shape == shape[-2:] and len(shape) > 3):
        return sounded
    return sounded.flatten() if 1 in sounded.shape else sounded.T if sounded.T.shape == shape[-2:] else sounded


def read_channels(
    path: str | os.PathLike[str], antennas: int, key: str | None = None, axes: str | None = None, letters: str = ""
) -> Tensor:
    """A set of channels, [B, N, M] or [B, N, *`letters`], from the variable `h` or `key` of a file, or a .npy file."""
    keys, orders = {"h": key or "h"}, {"h": axes} if axes else {}
    contents = read_contents(Path(path), ["h"], keys, orders, Known({"N": antennas}, letters), {})
    channels = torch.atleast_3d(as_tensor("h", contents.values["h"]))
    check_finite(f"h in {path}", channels)
    return channels.to(torch.promote_types(channels.dtype, torch.complex64))
