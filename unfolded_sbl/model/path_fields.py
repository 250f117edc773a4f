"""The fields in which an `Estimate` and `Paths` report their paths."""

from collections.abc import Mapping
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from .._base.linalg import energy
from .._base.records import attributes
from ..axes.aperture import Aperture
from .pilots import as_columns

_COORDINATES = ("directions", "delays", "distances", "user_directions", "dopplers")


def phases_as_reported(aperture: Aperture, values: Mapping[str, Tensor], phases: Tensor, dtype: torch.dtype) -> Tensor:
    """The `phases` of `Aperture.meaning`, for its `values` once they are rounded to the precision of `dtype`.

    Gains hold at time 0. If the soundings are hours later, the last digit of a Doppler shift turns them by radians.
    """
    if "dopplers" not in values:
        return phases
    rounded = {name: value.to(dtype.to_real()).double() for name, value in values.items()}
    return aperture.meaning(aperture.locate(rounded).nan_to_num(0))[1]


def path_fields(values: Mapping[str, Tensor], gains: Tensor, dtype: torch.dtype) -> dict[str, Any]:
    """Those of an `Estimate` or of `Paths`, from the `values` that the axes report."""
    fields: dict[str, Any] = {name: value.to(dtype.to_real()) for name, value in values.items()}
    extras = {name: fields.pop(name) for name in values if name not in _COORDINATES}
    return fields | {"gains": gains.to(dtype), "extras": extras or None}


def coordinates(record: Any) -> dict[str, Tensor]:
    """The inverse of `path_fields`, for an `Estimate`, `Paths` or the dictionary of their fields."""
    fields = attributes(record)
    own = {name: value for name, value in fields.items() if name in _COORDINATES and value is not None}
    return own | (fields.get("extras") or {})


def path_powers(record: Any) -> Float[Tensor, "B L"]:
    """The mean power of each path's gains; in double precision, where the square of any unit fits."""
    gains = as_columns(attributes(record)["gains"].detach()).to(torch.complex128)
    return energy(gains) / gains.shape[2]
