"""Where remembered paths come from: captures, a table of rays, or the variables of a site's file."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import torch
from jaxtyping import Int
from torch import Tensor, nn

from .._base.errors import InputError, check_choice
from .._base.inputs import as_tensor, check_finite
from ..arrays import Array
from ..channels import RayTable
from ..model.measurement import Measurement
from ..model.path_fields import path_powers
from ..model.remembered import RememberedPaths

_AT_A_TIME = 128  # captures: enough for all cores, and few enough for a progress bar
_LONGEST = 0.1  # seconds; a longer delay is in another unit


def paths_of_captures(
    captures: Measurement,
    rows: Int[Tensor, " some"],
    estimator: nn.Module,
    earlier: RememberedPaths | None,
    tick: Callable[[int], object],
) -> RememberedPaths | None:
    """The `earlier` ones, and those that `estimator` finds in these `rows`. None if that leaves none."""
    parts = [earlier]
    for some in rows.split(_AT_A_TIME):
        found = estimator(captures[some].at_the_pilots())
        if found.directions is not None:
            powers = path_powers(found)
            if found.without_positions is not None:  # their directions are in doubt
                powers = powers * ~found.without_positions[:, None]
            parts.append(RememberedPaths.strongest(found.directions, powers, found.delays))
        tick(len(some))
    return reduce(add, kept) if (kept := [part for part in parts if part]) else None


def paths_of_rays(rays: RayTable | str | os.PathLike[str], array: Array, phase_sign: int) -> RememberedPaths:
    """Of each user of the table, or of the part of it that was chosen."""
    check_choice("phase_sign", phase_sign, (-1, 1))
    table = rays if isinstance(rays, RayTable) else RayTable(os.fspath(rays), split=None)
    users = table.rays(array, table.users(array), torch.Generator().manual_seed(0))
    return RememberedPaths.strongest(
        -phase_sign * users.directions[..., : array.dimensions], users.powers, users.delays
    )


def mirrored(paths: RememberedPaths | None) -> RememberedPaths | None:
    """As an array with the opposite positions sees them."""
    return None if paths is None else replace(paths, directions=-paths.directions)


def path_variables(paths: RememberedPaths | None) -> dict[str, Tensor | None]:
    """What a file holds of them."""
    if paths is None:
        return {}
    return {"path_directions": paths.directions, "path_powers": paths.shares, "path_delays": paths.delays}


def paths_from_variables(variables: Mapping[str, Any]) -> RememberedPaths | None:
    """The inverse of `path_variables`. A user may have written them, with any number of paths in any order."""
    if not any(name.startswith("path_") for name in variables):
        return None
    powers = _real("path_powers", variables["path_powers"])
    if powers.ndim != 2 or powers.numel() == 0 or powers.min() < 0 or not powers.any():
        raise InputError("path_powers must have the shape [captures, paths], and be neither negative nor all zero")
    directions = torch.atleast_3d(_real("path_directions", variables["path_directions"]))  # MATLAB drops a last 1
    delays = _real("path_delays", variables["path_delays"]) if "path_delays" in variables else None
    if directions.shape[:-1] != powers.shape or directions.abs().max() > 2:
        raise InputError(f"path_directions must be direction cosines of shape [{len(powers)}, {powers.shape[1]}, D]")
    if delays is not None and (delays.shape != powers.shape or delays.abs().max() > _LONGEST):
        raise InputError(f"path_delays must be seconds, of shape {list(powers.shape)}")
    return RememberedPaths.strongest(directions, powers, delays)


def _real(name: str, value: Any) -> Tensor:
    values = as_tensor(name, value)
    check_finite(name, values)
    if values.is_complex():
        raise InputError(f"{name} must be real")
    return values.double()
