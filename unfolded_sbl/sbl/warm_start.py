"""A state that continues from the paths of an earlier estimate."""

from collections.abc import Sized
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from .._base.errors import InputError
from .._base.inputs import check_finite
from .._base.linalg import total_energy
from ..model.estimate import Estimate, coordinates, path_powers
from ..model.problem import Problem
from .state import State

_NOISE_STEPS = 2
_LAYER = 6  # a learned block takes the first layers for a search from nothing


class Seed(NamedTuple):
    """Paths to start from: their coordinates as `Estimate` names them, and their powers in any unit."""

    values: dict[str, Tensor]
    powers: Float[Tensor, "B P"]

    @classmethod
    def of(cls, estimate: Estimate) -> "Seed":
        """Those of an earlier estimate."""
        return cls(coordinates(estimate), path_powers(estimate))


def check_start(start: Any, measurement: Any) -> None:
    """Raise unless `start` has paths for each channel of the `measurement`."""
    if not isinstance(start, Estimate):
        raise InputError(f"start must be an Estimate, not a {type(start).__name__}")
    if start.gains is None or not coordinates(start):
        raise InputError("start has no paths; offgrid, learned_prior and nomp find them")
    if isinstance(measurement, Sized) and len(start.gains) != len(measurement):
        raise InputError(f"start has {len(start.gains)} channels, but the measurement has {len(measurement)}")
    check_finite("the gains of start", start.gains)


def resumed(first: State, problem: Problem, earlier: Seed) -> State:
    """The `first` state of the `problem`, with the `earlier` paths as its atoms and their powers as its prior."""
    points = _points(first, problem, earlier)
    powers = earlier.powers.detach().to(points.device)
    shares = (powers / powers.sum(1, keepdim=True).clamp(min=1e-300)).to(points)
    variances = [shares * _channel_energy(first, link) for link in range(len(first.posteriors))]
    state = first.grid.holding(first, points, variances)
    for _ in range(_NOISE_STEPS):
        state = state.with_noise([_noise(state, link) for link in range(len(state.posteriors))])
    return replace(state, layer=_LAYER)


def _points(first: State, problem: Problem, earlier: Seed) -> Float[Tensor, "B P D"]:
    values = {name: value.detach().to(first.points.device, torch.float64) for name, value in earlier.values.items()}
    aperture = first.grid.aperture
    if problem.lateness is not None and "delays" in values:
        values["delays"] = values["delays"] - problem.lateness[:, None]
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


def _noise(state: State, link: int) -> Float[Tensor, " B"]:
    """MacKay's step, which reaches the level of the residual at once. It stays above a level that is known."""
    posterior = state.posteriors[link]
    misfit = total_energy(posterior.residual) / posterior.observations
    estimated = (posterior.loading * misfit / posterior.inverse_trace).clamp(min=1e-9)
    return estimated.maximum(posterior.link.noise(estimated)).detach()
