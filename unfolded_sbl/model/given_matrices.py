"""The matrices that a caller gives beside y, checked against a measurement whose y and layout are already set."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._base.errors import MAX_ANTENNAS, InputError, check_count
from .._base.inputs import as_complex, check_finite
from ..axes import Axis
from .validation import as_covariance

if TYPE_CHECKING:
    from .measurement import Measurement


def check_tensor(measurement: "Measurement", name: str, value: Tensor, *shapes: list[int]) -> None:
    """It must have one of the `shapes`, lie on the device of y, and be finite."""
    if list(value.shape) not in shapes:
        expected = " or ".join(dict.fromkeys(map(str, shapes)))
        known = "the other arguments" if measurement.array is None else f"{measurement.array.antennas} positions"
        given = f"y of shape {list(measurement.y.shape)} and {known}"
        raise InputError(f"{name} has shape {list(value.shape)}, but {given} call for {expected}")
    if value.device != measurement.y.device:
        raise InputError(f"{name} is on {value.device} but y is on {measurement.y.device}")
    check_finite(name, value)


def as_pilots(measurement: "Measurement", value: Any) -> Tensor:
    """X. None is the identity."""
    y, array = measurement.y, measurement.array
    pilots = y.shape[1]
    if value is None and array is not None and array.antennas != pilots:
        raise InputError(
            f"without X, y is a raw estimate with a row for each of {array.antennas} positions, "
            f"but it has shape {list(y.shape)}"
        )
    X = torch.eye(pilots, dtype=y.dtype, device=y.device) if value is None else as_complex("X", value)
    antennas = array.antennas if array is not None else X.shape[-1] if X.ndim else 1
    shape = [pilots, check_count("the number of antennas", antennas, MAX_ANTENNAS)]
    if X.ndim > 3 and measurement.subcarriers is None and measurement.times is None:
        raise InputError(f"X has shape {list(X.shape)}; pilots that differ by subcarrier need subcarriers")
    check_tensor(measurement, "X", X, shape, [len(measurement), *shape], *_varied_shapes(measurement, shape))
    if value is not None and not (sent := X.reshape(len(X) if X.ndim > 2 else 1, -1).any(1)).all():
        raise InputError("X is all zero" + (f" in row {int((~sent).nonzero()[0])}" if X.ndim > 2 else ""))
    if X.ndim == 5 and X.shape[1] == 1:
        X = X[:, 0]
    return X[:, 0].squeeze(0) if X.ndim == 4 and X.shape[1] == 1 else X


def _varied_shapes(measurement: "Measurement", matrix: list[int]) -> list[list[int]]:
    """Those that X may have if it differs from one resource element to the next."""
    lengths = [len(samples) for samples in (measurement.times, measurement.subcarriers) if samples is not None]
    varied = [lengths[-1:], lengths, [lengths[0], 1]] if len(lengths) == 2 else [lengths] * len(lengths)
    return [[batch, *axes, *matrix] for axes in varied for batch in (len(measurement), 1)]


def as_user_beams(measurement: "Measurement", value: Any) -> Tensor | None:
    """W. Also checks the sizes of y that the other axes call for."""
    beams = None if value is None else as_complex("user_beams", value)
    expected = [] if measurement.user_array is None or beams is not None else [measurement.user_array.antennas]
    first = 2 + (measurement.has_user_axis and not expected)
    expected += [axis.rows for axis in measurement.extra_axes]
    if (found := list(measurement.y.shape[first : first + len(expected)])) != expected:
        raise InputError(
            f"y has shape {list(measurement.y.shape)}, with {found} where user_array and extra_axes call for {expected}"
        )
    if beams is not None:
        elements = beams.shape[-1:] if measurement.user_array is None else [measurement.user_array.antennas]
        shape = [measurement.y.shape[2], *elements]
        check_tensor(measurement, "user_beams", beams, shape, [len(measurement), *shape])
        if not beams.any((-2, -1)).all():
            raise InputError("user_beams is all zero")
    return beams


def with_checked_sensing(measurement: "Measurement", axis: Axis) -> Axis:
    """An axis of the caller's, whose sensing fits y. A 1 may stand in for an S that y lacks."""
    if axis.sensing is None:
        return axis
    resources, sensing = measurement.resource_shape, axis.sensing
    while sensing.ndim - 2 > len(resources) and len(sensing) == 1:
        sensing = sensing[0]
    varied = sensing.shape[:-2]
    if len(varied) > len(resources) or any(
        size not in (1, own) for size, own in zip(varied[::-1], resources[::-1], strict=False)
    ):
        raise InputError(
            f"the sensing of the axis {axis.name!r} starts with the shape {list(varied)}, but the soundings "
            f"and subcarriers of y have the shape {list(resources)}"
        )
    return axis if sensing is axis.sensing else axis.changed(sensing=sensing)


def as_noise_covariance(measurement: "Measurement", value: Any) -> Tensor:
    """Along the pilots, or along the antennas if the noise arises before X."""
    covariance, size = as_complex("noise_covariance", value), measurement.X.shape[-1 if measurement.combiner else -2]
    shape = [size, size]
    check_tensor(measurement, "noise_covariance", covariance, shape, [1, *shape], [len(measurement), *shape])
    return as_covariance(covariance)
