"""Samples of the noise along the rows of y, from a fit whose atoms may have mimicked that noise."""

import math

import torch
from jaxtyping import Bool, Complex
from torch import Tensor

from ..._base.linalg import energy, inverse_factor
from ...algebra.link import Link
from ...axes.aperture import Aperture
from ...axes.axis import own_gains
from ...model.noise import Noise
from ...model.problem import Problem
from ..fit import Fit, presence, residual_by_row
from ..rescaling import downlink
from ..state import State
from ..supports.choosing import working_set

FEWEST = 12  # entries in a row; fewer show no covariance
PATHS = 0.25  # of a row's degrees of freedom go to the strongest atoms. Any further ones may be mimicking noise


def can_sample(problem: Problem) -> bool:
    """Whether the rows are long enough, and have an axis along which paths leave room for noise."""
    y = problem.y
    return y.shape[1] > 1 and y[0, 0].numel() >= FEWEST and any(axis.ranges for axis in problem.aperture.axes[1:])


def most_paths(problem: Problem) -> int:
    """That are taken out of y."""
    gains = math.prod(axis.gains for axis in problem.aperture.axes[1:])
    return max(1, int(PATHS * problem.y[0, 0].numel() / gains))


def is_crowded(state: State, most: int) -> Bool[Tensor, " B"]:
    """Whether there are more atoms than the `most` paths, so that the residual may lack some of the noise."""
    return presence(state.downlink).sum(1) > most


def noise_samples(fit: Fit) -> tuple[Complex[Tensor, "B T n"], Link | None]:
    """The samples; and the link of the rows that they come from, unless they are just the residual."""
    problem = fit.problem
    if problem.pattern.X.shape[1] == 1 and can_sample(problem):
        link = _link_of_rows(problem)
        return _without_strongest_paths(link, fit), link
    # No atom can mimic noise that has not passed through pilots that vary.
    samples = residual_by_row(fit.state).to(torch.complex128)
    return samples if problem.noise.is_white else torch.linalg.solve(problem.noise.whitener(), samples), None


def _link_of_rows(problem: Problem) -> Link:
    """That in which each row of y is an antenna with gains of its own."""
    rows = problem.y.shape[1]
    identity = torch.eye(rows, dtype=torch.complex128, device=problem.y.device)[None, None]
    aperture = Aperture((own_gains(rows), *problem.aperture.axes[1:]))
    bare = Problem(problem.y, aperture, problem.pattern.with_X(identity), Noise(), torch.complex128)
    return downlink(bare, working_set(aperture, None, 1))


def _without_strongest_paths(link: Link, fit: Fit) -> Complex[Tensor, "B T n"]:
    """y less all that could come at the delays of the strongest atoms, from any direction."""
    state, y = fit.state, link.observations
    count = min(most_paths(fit.problem), state.points.shape[1])
    strongest = energy(state.downlink.mean).topk(count).indices[..., None]
    points = state.directions[..., -len(link.aperture.coordinates) :].take_along_dim(strongest, 1)
    columns = link.dictionary.at(points.double()).columns
    held = state.held.gather(1, strongest[..., 0]).repeat_interleave(link.dictionary.gains, 1)[..., None]
    gram = columns.gram * (held & held.mT)
    whitener = inverse_factor(gram, 1e-9 * gram.diagonal(dim1=1, dim2=2).real.sum(1) + 1e-30)
    gains = whitener.mH @ (whitener @ (columns.products(y) * held))
    return link.sensing.by_row(y - columns.combine(gains))
