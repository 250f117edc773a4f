"""A problem as links: its observations of the paths, each rescaled to the size that the priors suit."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._base.errors import MAX_MATRIX_ENTRIES, InputError
from ..algebra.dictionary import Dictionary
from ..algebra.interpolated_atoms import tabulated
from ..algebra.link import Link, rescale
from ..algebra.sensing import Sensing
from ..axes.aperture import Aperture
from ..model.problem import Problem
from .supports.support import Support

_MOST_GAINS = 1024
_MOST_NOISE = 1e6  # times the power of y: more changes nothing, but could overflow


def downlink(problem: Problem, grid: Support, as_printed: bool = False) -> Link:
    """The link of y. `as_printed` leaves it in its own units, and the noise unknown."""
    y, sensing = problem.as_solved(grid.aperture)
    _check_gains(grid.aperture, sensing)
    antennas = 1 if 0 in sensing.repeats else sensing.sizes[0]
    y, unit = rescale(y, None if as_printed else antennas, problem.dtype)
    channel_unit = unit / sensing.scale
    maps = list(sensing.maps)
    for axis, size in enumerate(sensing.sizes):
        if (matrix := sensing.matrix(axis)) is not None:
            power = 1 if axis == 0 else 1 / size  # X has entries of unit power, and the others have such rows
            maps[axis], matrix_unit = rescale(matrix, None if as_printed else power, problem.dtype)
            channel_unit = channel_unit / matrix_unit
    noise = None if as_printed else problem.noise.level
    if noise is not None:
        noise = noise / torch.where(unit > 0, unit, math.inf).square()
        noise = noise.clamp(max=_MOST_NOISE * antennas).to(y.real)
    link = _link(y, replace(sensing, maps=tuple(maps)), grid, grid.aperture, grid.aperture.wanted(), unit)
    return replace(link, channel_unit=channel_unit, known_noise=noise)


def uplink(problem: Problem, grid: Support, sensing: Sensing, power: float | None) -> Link:
    """The link of the uplink's estimate, at that mean `power` or as it is. `sensing` is the downlink's."""
    assert problem.uplink is not None
    estimate, unit = rescale(problem.uplink_as_solved(), power, problem.dtype)
    aperture = grid.aperture.retuned(problem.uplink.ratio)
    if estimate.ndim < problem.y.ndim:  # one estimate for M observations
        aperture, estimate = aperture.with_one_observation(), estimate[:, :, None]
    return _link(estimate, sensing.bare(aperture), grid, aperture, aperture, unit)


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


def _link(y: Tensor, sensing: Sensing, grid: Support, aperture: Aperture, wanted: Aperture, unit: Tensor) -> Link:
    def dictionary(aperture: Aperture, sensing: Sensing) -> Dictionary:
        return tabulated(Dictionary.of(aperture, sensing, y), grid.reach, len(grid.start), y)

    seen, outputs = dictionary(aperture, sensing), sensing.bare(wanted)
    is_whole_channel = wanted is aperture and all(rows is None for rows in sensing.maps)
    responses = seen if is_whole_channel else dictionary(wanted, outputs)
    return Link(sensing.flattened(y), sensing, seen, outputs, responses, grid.scan(aperture, sensing, y), unit, unit)
