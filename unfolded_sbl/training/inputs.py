"""A measurement in the precision that a user's module runs in."""

import copy

import torch

from .._base.precision import cast
from ..model.measurement import Measurement

_SIGNALS = ("y", "X", "h", "h_uplink", "user_beams", "noise_variance", "noise_covariance")


def input_for(model: torch.nn.Module, measurement: Measurement, dtype: torch.dtype) -> Measurement:
    """`measurement`, with its signals in the precision of `dtype` if `model` is a user's module.

    torch's layers take no other precision than their own. This package's estimators scale the signals first, and
    then cast them.
    """
    if type(model).__module__.startswith("unfolded_sbl."):
        return measurement
    converted = copy.copy(measurement)
    for name in _SIGNALS:
        if (signal := getattr(measurement, name)) is not None:
            setattr(converted, name, cast(signal, dtype))
    return converted
