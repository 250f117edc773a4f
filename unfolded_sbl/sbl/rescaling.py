"""A problem as links: its observations of the paths, each rescaled to the size that the priors suit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.errors import MAX_MATRIX_ENTRIES, InputError
from .._base.linalg import mean_power
from ..algebra.dictionary import Dictionary
from ..algebra.interpolated_atoms import tabulated
from ..algebra.link import Link, rescale
from ..algebra.sensing import Sensing
from ..axes.aperture import Aperture
from ..model.problem import Problem
from .supports.support import Support

_MOST_GAINS = 1024
_MOST_NOISE = 1e6  # times the power of y: more changes nothing, but could overflow


def links_of(problem: Problem, grid: Support, start: str, as_printed: bool) -> list[Link]:
    """That of y, and then that of any uplink, for one of the `STARTS`."""
    first = downlink(problem, grid, as_printed)
    if problem.uplink is None:
        return [first]
    aperture = grid.aperture.retuned(problem.uplink.ratio)
    if problem.uplink.channel.ndim < problem.y.ndim:  # one estimate for M observations
        aperture = aperture.with_one_observation()
    sensing = first.sensing.bare(aperture)
    return [first, _link(_of_the_uplink(problem, sensing, grid, start, as_printed), sensing, grid, aperture, aperture)]


def observing(links: Sequence[Link], problem: Problem, grid: Support, start: str, as_printed: bool) -> list[Link]:
    """`links_of`, given the `links` of a problem that differs from this one in its y and its uplink alone."""
    observed = [_of_y(problem, links[0].sensing, as_printed)]
    observed += [_of_the_uplink(problem, link.sensing, grid, start, as_printed) for link in links[1:]]
    return [replace(link, **own._asdict()) for link, own in zip(links, observed, strict=True)]


def downlink(problem: Problem, grid: Support, as_printed: bool = False) -> Link:
    """The link of y. `as_printed` leaves it in its own units, and the noise unknown."""
    given, problem = problem, problem.with_white_noise()
    sensing = problem.pattern.sensing(grid.aperture)
    _check_gains(grid.aperture, sensing)
    observed, maps, pilot_unit = _of_y(problem, sensing, as_printed), list(sensing.maps), sensing.scale
    for axis, size in enumerate(sensing.sizes):
        if (matrix := sensing.matrix(axis)) is not None:
            power = 1 if axis == 0 else 1 / size  # X has entries of unit power, and the others have such rows
            maps[axis], matrix_unit = rescale(matrix, None if as_printed else power, problem.dtype)
            pilot_unit = pilot_unit * matrix_unit
    link = _link(observed, replace(sensing, maps=tuple(maps)), grid, grid.aperture, grid.aperture.wanted())
    if problem is not given:
        link = replace(link, headroom=(_shown(given) / _shown(problem)).clamp(min=1).to(link.power))
    return replace(link, pilot_unit=pilot_unit * torch.ones_like(observed.observation_unit), is_planned=grid.is_planned)


def _shown(problem: Problem) -> Tensor:
    """The power of y over that of its pilots."""
    y, X = (mean_power(values.detach().to(torch.complex128)) for values in (problem.y, problem.pattern.X))
    return y.clamp(min=1e-300) / X


class _Observed(NamedTuple):
    """The fields of a `Link` that depend on what it has observed."""

    observations: Tensor
    observation_unit: Tensor
    known_noise: Tensor | None = None


def _of_y(problem: Problem, sensing: Sensing, as_printed: bool) -> _Observed:
    antennas = 1 if 0 in sensing.repeats else sensing.sizes[0]
    y, unit = rescale(problem.y, None if as_printed else antennas, problem.dtype)
    noise = None if as_printed else problem.noise.level
    if noise is not None:
        noise = noise / torch.where(unit > 0, unit, math.inf).square()
        noise = noise.clamp(max=_MOST_NOISE * antennas).to(y.real)
    return _Observed(sensing.flattened(y), unit, noise)


def _of_the_uplink(problem: Problem, sensing: Sensing, grid: Support, start: str, as_printed: bool) -> _Observed:
    assert problem.uplink is not None
    estimate, unit = rescale(problem.uplink.channel, None if as_printed else grid.uplink_power(start), problem.dtype)
    return _Observed(sensing.flattened(estimate[:, :, None] if estimate.ndim < problem.y.ndim else estimate), unit)


def _check_gains(aperture: Aperture, sensing: Sensing) -> None:
    """Each gain of a path that y mixes with the others takes a column of Φ, and a copy of the mixing matrix."""
    mixed = {index: axis for index, axis in enumerate(aperture.axes) if index not in sensing.repeats}
    gains = math.prod(axis.gains for axis in mixed.values())
    copies = (
        axis.gains * matrix[0].numel() for index, axis in mixed.items() if (matrix := sensing.matrix(index)) is not None
    )
    if gains > _MOST_GAINS or max(copies, default=0) > MAX_MATRIX_ENTRIES:
        raise InputError(
            f"the pilots mix {gains} gains of each path, which is more than can be fitted; give the positions of the "
            "elements that X or user_beams combine"
        )


def _link(observed: _Observed, sensing: Sensing, grid: Support, aperture: Aperture, wanted: Aperture) -> Link:
    y, unit, noise = observed

    def dictionary(aperture: Aperture, sensing: Sensing) -> Dictionary:
        return tabulated(Dictionary.of(aperture, sensing, y), grid.reach, len(grid.start), y)

    seen, outputs = dictionary(aperture, sensing), sensing.bare(wanted)
    is_whole_channel = wanted is aperture and all(rows is None for rows in sensing.maps)
    responses = seen if is_whole_channel else dictionary(wanted, outputs)
    return Link(
        y, sensing, seen, outputs, responses, grid.scan(aperture, sensing, y), unit, torch.ones_like(unit), noise
    )
