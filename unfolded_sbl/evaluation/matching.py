"""The errors of an estimate's paths, once each is matched to a true one."""

from dataclasses import replace

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from .._base.errors import InputError
from ..axes.aperture import Aperture
from ..baselines.bound import Bound
from ..model.estimate import Estimate
from ..model.measurement import Measurement
from ..model.path_fields import coordinates

PATH_METRICS = {"direction_rmse": "directions", "delay_rmse": "delays"}
MISSED = "paths_missed"


def path_errors(estimate: Estimate, measurement: Measurement, names: list[str]) -> dict[str, list[float]]:
    """Each channel's mean squared error under each of `names`, and the share of its true paths that are missed.

    A path is missed if no estimated one lies within a resolution cell. It then counts with the error of one cell.
    """
    if not names:
        return {}
    rays, aperture = measurement.rays, measurement.aperture()
    if rays is None:
        raise InputError(f"{names[0]} needs the true paths, which only channels simulated from rays have")
    cells = {name: _cell(aperture, name) for name in names}
    true, present = {key: own.double() for key, own in vars(rays).items() if own is not None}, rays.powers > 0
    if isinstance(estimate, Bound) and estimate.variances is not None:
        squares = {name: estimate.variances[PATH_METRICS[name]].clamp(max=cells[name]) for name in names}
    elif estimate.gains is None or not coordinates(estimate):
        return {}
    else:
        paths = replace(estimate, aperture=aperture).paths(min(present.shape[1], 256))
        found = {key: own.double() for key, own in coordinates(paths).items()}
        order, hit = _matched(aperture, found, paths.gains.reshape(*paths.gains.shape[:2], -1).any(2), true, present)
        squares = {MISSED: 1.0 * ~hit}
        for name in names:
            ours, theirs = (own[PATH_METRICS[name]] for own in (found, true))
            gaps = ours.reshape(*ours.shape[:2], -1).take_along_dim(order[..., None], 1) - theirs.reshape(
                *hit.shape, -1
            )
            squares[name] = gaps.square().sum(2).where(hit, cells[name])
    return {name: ((own * present).sum(1) / present.sum(1)).tolist() for name, own in squares.items()}


def _cell(aperture: Aperture, name: str) -> float:
    """The square of a resolution cell, in the units of a metric."""
    for axis in aperture.axes:
        if axis.name == PATH_METRICS[name]:
            own = axis.coordinates[0]
            ends = (axis.meaning(torch.full((1, 1, len(axis.ranges)), u).double()) for u in (0, own.span / own.cells))
            return float((next(ends).values[axis.name] - next(ends).values[axis.name]).square().mean())
    raise InputError(f"{name} needs paths with {PATH_METRICS[name]}: give the array's positions, and ofdm.subcarriers")


def _matched(
    aperture: Aperture, found: dict[str, Tensor], held: Tensor, true: dict[str, Tensor], present: Tensor
) -> tuple[Tensor, Tensor]:
    """For each true path, which of those found is its own, and whether that is near enough."""
    unit = torch.tensor([own.cells / own.span for own in aperture.coordinates]).to(held.device, torch.float64)
    distances = torch.cdist(aperture.locate(true) * unit, aperture.locate(found) * unit).square().clamp(max=1)
    distances = distances.where(held[:, None] & present[..., None], 1).cpu()
    order, hit = torch.zeros(present.shape, dtype=torch.long), torch.zeros(present.shape, dtype=torch.bool)
    for channel, own in enumerate(distances):
        rows, columns = map(torch.as_tensor, linear_sum_assignment(own.numpy()))
        order[channel, rows], hit[channel, rows] = columns, own[rows, columns] < 1
    return order.to(held.device), hit.to(held.device)
