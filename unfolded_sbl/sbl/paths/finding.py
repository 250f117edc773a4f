"""From an estimate to paths that can be published: counted, refined on y, and with their standard errors."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..._base.errors import InputError, check_count
from ..._base.linalg import energy
from ..._base.records import mapped, per_channel, rows_of
from ...algebra.likelihood import Curvature, Likelihood, Placed
from ...algebra.link import Link
from ...axes.aperture import Aperture
from ...model.aligning import aligned, must_be_aligned, why_not_alignable
from ...model.estimate import Estimate, Paths, assemble
from ...model.measurement import Measurement
from ...model.merge_atoms import direction_axes, points_of
from ...model.path_fields import coordinates, path_fields, path_powers
from ...model.prepare import white_parts
from ...model.problem import Problem
from ..readout.units import gains_of
from ..rescaling import downlink
from ..supports.choosing import working_set
from . import model_order
from .dependence import dependence
from .distortion import Distortion

_OVERSAMPLING = 2  # of the scan that proposes further paths
_ATOMS = 48  # the strongest of an estimate's atoms, which are tried as starts
_MOST_CHANNELS = 128  # at a time
_SMALL = 1e-6  # a move of a coordinate, for the slopes of what is reported


@torch.no_grad()
def refined_paths(
    measurement: Measurement,
    start: Estimate,
    count: int | None,
    calibrated: Callable[[Measurement], Measurement] = lambda part: part,
) -> Paths:
    """The paths of each channel, from the atoms of `start`. With no `count`, the evidence chooses their number.

    `calibrated` takes the array's known errors out of a measurement whose noise is white.
    """
    grid = working_set(measurement.aperture(), None, _OVERSAMPLING)
    size = min(_MOST_CHANNELS, grid.chunk_size(measurement.sensing(grid.aperture), False, measurement.y.device, False))

    def parts() -> Iterator[tuple[Tensor, Paths]]:
        for first in range(0, len(measurement), size):
            for rows, part in white_parts(measurement[first : first + size]):
                for channels, paths in _of_white_part(
                    calibrated(part.at_the_pilots()), rows_of(start, first + rows), count
                ):
                    yield first + rows[channels], paths

    paths = assemble(parts(), len(measurement))
    return replace(paths, axes=direction_axes(grid.aperture, paths.gains))


def likelihood_of(part: Measurement) -> Likelihood:
    """Of a measurement whose noise is white."""
    return Likelihood.of(
        downlink(Problem.of(part, torch.complex128), working_set(part.aperture(), None, _OVERSAMPLING))
    )


def _of_white_part(part: Measurement, start: Estimate, count: int | None) -> Iterator[tuple[Tensor, Paths]]:
    grid = working_set(part.aperture(), None, _OVERSAMPLING)
    problem = Problem.of(part, torch.complex128)
    if must_be_aligned(problem, part.synchronised):
        problem = aligned(problem)[0]
    elif start.unsynchronised is not None and not why_not_alignable(problem):
        y = aligned(problem)[0].y.where(per_channel(start.unsynchronised, problem.y), problem.y)
        problem = replace(problem, y=y)
    likelihood = Likelihood.of(downlink(problem, grid))
    if count is not None and check_count("count", count, least=0) > likelihood.most_paths:
        raise InputError(f"count is {count}, but y can tell at most {likelihood.most_paths} paths from the noise")
    hints, again = _hints(start, likelihood.link), []
    for channels, points in _searched(likelihood, hints, count):
        some = likelihood.select(channels)
        likelihood.dependence[channels] = dependence(some.place(points))
        if (stands := likelihood.dependence[channels] == 1).any():
            yield channels[stands], _described(some.select(stands), points[stands], count)
        again.append(channels[~stands])
    if len(rest := torch.cat(again)):  # the residual has shown that their snapshots depend on each other
        for channels, points in _searched(likelihood.select(rest), rows_of(hints, rest), count):
            yield rest[channels], _described(likelihood.select(rest[channels]), points, count)


def _searched(likelihood: Likelihood, hints: model_order.Hints, count: int | None) -> Iterator[model_order.Found]:
    return (
        model_order.by_evidence(likelihood, hints)
        if count is None
        else model_order.with_count(likelihood, hints, count)
    )


def _hints(start: Estimate, link: Link) -> model_order.Hints:
    powers = path_powers(start)
    strongest = powers.topk(min(_ATOMS, powers.shape[1])).indices[..., None]
    atoms = points_of(link.aperture, coordinates(start), "start").take_along_dim(strongest, 1)
    noise = torch.full_like(link.observation_unit, math.inf)
    if start.noise_variance is not None:
        noise = (start.noise_variance / link.observation_unit.square()).nan_to_num(math.inf)
    return model_order.Hints(atoms, noise)


def _described(likelihood: Likelihood, points: Float[Tensor, "B L D"], stated: int | None) -> Paths:
    """In the user's terms, the strongest first. With no path, there is one empty place."""
    link, (batch, count, dimensions) = likelihood.link, points.shape
    if count == 0:
        empty = mapped(_described(likelihood, points.new_zeros(batch, 1, dimensions), 1), torch.zeros_like)
        return replace(empty, noise_variance=_noise_left(likelihood, likelihood.place(points)))
    if stated is None and (limit := model_order.limit_reached(likelihood, count)):
        warnings.warn(f"the search stops at {limit}. Some channels may hold more, and are then wrong", stacklevel=2)
    powers = energy(likelihood.place(points).weights.reshape(batch, count, -1))
    points = points.take_along_dim(powers.argsort(dim=1, descending=True)[..., None], 1)
    paths = likelihood.place(points)
    values, phases = link.aperture.meaning(points)
    return Paths(
        **path_fields(values, gains_of(link, paths.weights, phases), torch.complex128),
        count=torch.full((batch,), count, device=points.device),
        errors=_standard_errors(likelihood, paths),
        noise_variance=_noise_left(likelihood, paths),
    )


def _noise_left(likelihood: Likelihood, paths: Placed) -> Float[Tensor, " B"]:
    return likelihood.noise_left(paths) * likelihood.link.observation_unit.square()


def _standard_errors(likelihood: Likelihood, paths: Placed) -> dict[str, Tensor]:
    """Of each field, from the inverse of the Fisher information and the slopes of that field."""
    link, (batch, count, dimensions) = likelihood.link, paths.points.shape
    distortion = Distortion.of(likelihood, paths)
    curvature = likelihood.curvature(paths, distortion.noise)
    covariance = distortion.covariance(likelihood, paths.points)
    of_each_path = covariance.reshape(batch, dimensions, count, dimensions, count).diagonal(dim1=2, dim2=4)
    slopes, turns = _slopes(link.aperture, paths.points)
    errors = {}
    for name, slope in slopes.items():
        variance = torch.einsum("bil...,bijl,bjl...->bl...", slope, of_each_path, slope)
        errors[name] = variance.abs().sqrt().nan_to_num(math.inf, math.inf)  # a plane wave's distance has no slope

    moves = _moves_of_gains(paths, curvature, turns)
    variances = (moves.conj() * (moves @ covariance[:, None].to(moves))).real.sum(3)
    noise, scattered = distortion.noise / likelihood.dependence, distortion.power / link.antennas
    variances = variances.abs() + per_channel(noise, variances) * paths.weight_variances[..., None]
    variances = variances + per_channel(scattered, variances) * energy(paths.weights.mT)[:, None]
    unturned = paths.weights.new_ones(batch, count)
    return errors | {"gains": gains_of(link, variances.sqrt().to(unturned), unturned).real}


def _slopes(aperture: Aperture, points: Tensor) -> tuple[dict[str, Tensor], Float[Tensor, "B D L"]]:
    """Along each coordinate: those of the reported values, and of the phase that turns a weight into a gain."""

    def reported(moved: Tensor) -> dict[str, Tensor]:
        meanings = (axis.meaning(part) for axis, part in zip(aperture.axes, aperture.split(moved), strict=True))
        cycles = sum((meaning.cycles for meaning in meanings), torch.zeros_like(moved[..., 0]))
        return aperture.meaning(moved)[0] | {"gains": torch.as_tensor(2 * math.pi * cycles)}

    here = reported(points)
    nearby = [reported(points + step) for step in _SMALL * torch.eye(points.shape[2]).to(points)]
    slopes = {name: torch.stack([(there[name] - here[name]) / _SMALL for there in nearby], dim=1) for name in here}
    turns = slopes.pop("gains")
    return slopes, turns


def _moves_of_gains(paths: Placed, curvature: Curvature, turns: Tensor) -> Complex[Tensor, "B LP M DL"]:
    """How each gain moves with each coordinate: the weights follow the atoms, and a path's phase turns with it."""
    _, count, dimensions = paths.points.shape
    weights = paths.weights.unflatten(1, (count, -1))
    following = curvature.following.unflatten(2, (dimensions, count, -1))
    identity = torch.eye(count, dtype=weights.dtype, device=weights.device)
    turned = torch.einsum("blpm,bdl,lk->blpmdk", weights, 1j * turns, identity).flatten(1, 2)
    return (turned - torch.einsum("bqdkp,bkpm->bqmdk", following, weights)).flatten(3)
