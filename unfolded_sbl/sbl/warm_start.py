"""A state that continues from the paths of an earlier estimate."""

from collections.abc import Sequence, Sized
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from .._base.errors import InputError
from .._base.inputs import check_finite
from .._base.linalg import total_energy
from .._base.records import mapped
from ..model.estimate import Estimate
from ..model.path_fields import coordinates, path_powers
from .state import State
from .supports.support import VACANT

_IDLE = 1e-3  # of the mean variance: what a point of a whole grid starts with if no earlier path lies at it
_NOISE_STEPS = 2
_LAYER = 6  # a learned block takes the first layers for a search from nothing


class Seed(NamedTuple):
    """Paths to start from: their coordinates as `Estimate` names them, and their powers in any unit."""

    values: dict[str, Tensor]
    powers: Float[Tensor, "B P"]

    @classmethod
    def of(cls, estimate: Estimate) -> "Seed":
        """Those of an earlier estimate, as constants: a gradient would otherwise run back through every window."""
        return cls(mapped(coordinates(estimate), Tensor.detach), path_powers(estimate))


def check_start(start: Any, measurement: Any) -> None:
    """Raise unless `start` has paths for each channel of the `measurement`."""
    if not isinstance(start, Estimate):
        raise InputError(f"start must be an Estimate, not a {type(start).__name__}")
    if start.gains is None or not coordinates(start):
        raise InputError("start has no paths; offgrid, learned_prior and nomp find them")
    if isinstance(measurement, Sized) and len(start.gains) != len(measurement):
        raise InputError(f"start has {len(start.gains)} channels, but the measurement has {len(measurement)}")
    check_finite("the gains of start", start.gains)


def resumed(first: State, earlier: Seed) -> State:
    """The `first` state, with the `earlier` paths as its atoms and their powers as its prior."""
    points = _points(first, earlier)
    powers = earlier.powers.to(points.device)
    shares = (powers / powers.sum(1, keepdim=True).clamp(min=1e-300)).to(points)
    variances = [shares * _channel_energy(first, link) for link in range(len(first.posteriors))]
    state = holding(first, points, variances)
    for _ in range(_NOISE_STEPS):
        state = state.with_noise([residual_noise(state, link) for link in range(len(state.posteriors))])
    return replace(state, layer=_LAYER)


def holding(first: State, points: Float[Tensor, "B P D"], variances: Sequence[Tensor]) -> State:
    """The `first` state with atoms at `points` alone, which have these `variances` on each link."""
    grid = first.grid
    if grid.exchanges:
        none = torch.zeros_like(first.held)
        return first.exchanged(none, grid.confine(points), [values.clamp(min=VACANT) for values in variances]).trimmed()
    # Each point of a whole grid takes the power of the paths that are nearest to it, and moves to their middle.
    nearest = torch.cdist(grid.directions(points), first.directions).argmin(2)
    owned = torch.nn.functional.one_hot(nearest, grid.capacity).mT.to(points)
    powers = [(owned @ values[..., None])[..., 0] for values in variances]
    idle = [_IDLE * power.mean(1, keepdim=True) + 1e-12 for power in powers]
    pull = owned @ (variances[0][..., None] * points) + idle[0][..., None] * first.points
    moved = grid.confine(pull / (powers[0] + idle[0])[..., None])
    return first.rebuilt(moved, [power + least for power, least in zip(powers, idle, strict=True)])


def _points(first: State, earlier: Seed) -> Float[Tensor, "B P D"]:
    values = {name: value.to(first.points.device, torch.float64) for name, value in earlier.values.items()}
    aperture = first.grid.aperture
    try:
        directions = aperture.locate(values)
    except KeyError as error:
        raise InputError(f"start has no {error.args[0]}, which the paths of this measurement need") from None
    except RuntimeError:
        raise InputError("the directions of start are those of an array with another number of dimensions") from None
    if directions.shape[2] != first.grid.dimensions:
        raise InputError("the directions of start are those of an array with another number of dimensions")
    return first.grid.points_at(directions.to(first.points))


def _channel_energy(first: State, link: int) -> Float[Tensor, "B 1"]:
    """What the prior variances of a link sum to, if all of its y is signal."""
    posterior = first.posteriors[link]
    y = posterior.link.observations
    return (total_energy(y) / (posterior.observations * posterior.link.mean_norm))[:, None]


def residual_noise(state: State, link: int) -> Float[Tensor, " B"]:
    """MacKay's step, which reaches the level of the residual at once. It stays above a level that is known."""
    posterior = state.posteriors[link]
    misfit = total_energy(posterior.residual) / posterior.observations
    estimated = (posterior.loading * misfit / posterior.inverse_trace).clamp(min=1e-9)
    return estimated.maximum(posterior.link.noise(estimated))
