"""Laying out the support for an aperture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._base.errors import MAX_MATRIX_ENTRIES, MAX_SET_POINTS, InputError, check_choice, check_count, check_grid_size
from ...algebra.scan import scan_budget
from ...axes.aperture import Aperture
from ...axes.axis import lattice
from ...axes.sampling import Sampled
from .support import PLACES_PER_CELL, Support
from .whole_grid import AngleGrid, Lattice
from .working_set import WorkingSet

GRIDS = ("sine", "angle", "lattice", "working_set", "auto")
_CAPACITY = 256  # atoms of a working set, whose posterior factors a matrix of that size
_MOST_EMPTY = 32  # places of the lattice for each sample; beyond that, the samples are nearly all gap
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class GridOptions:
    """The arguments of `make_grid` that an estimator fixes."""

    kind: str
    points: int | None
    oversampling: float
    is_planned: bool = False

    def support(self, aperture: Aperture) -> Support:
        """For this `aperture`."""
        grid = make_grid(self.kind, aperture, self.points, self.oversampling)
        return replace(grid, is_planned=True) if self.is_planned else grid


def make_grid(kind: str, aperture: Aperture, points: int | None = None, oversampling: float = 4 / 3) -> Support:
    """The support that the option `grid` names.

    Args:
        kind: "sine" starts uniform in sin θ and "angle" uniform in θ; for a planar array both are the grid of
            Section IV. "lattice" and "auto" are uniform in u. Where paths have more than a direction, all but
            "lattice" are "working_set".
        points: L. A lattice of several axes takes the nearest size that it can, and a working set at most this.
        oversampling: points per resolution cell and axis, where `points` is None.
    """
    check_choice("grid", kind, GRIDS)
    _check_coordinates(aperture)
    if points is not None:
        check_grid_size(points, aperture.axes[0].size)
    if kind == "working_set" or not (aperture.directional or kind == "lattice"):
        return working_set(aperture, points, oversampling)
    if kind in ("lattice", "auto"):
        return _lattice(aperture, points, oversampling)
    return _angles(aperture, points, oversampling, kind == "sine")


def _check_coordinates(aperture: Aperture) -> None:
    if not aperture.coordinates:
        raise InputError(
            "nothing tells one path from another: give the positions of several antennas, subcarriers or times"
        )


def _angles(aperture: Aperture, points: int | None, oversampling: float, sine: bool) -> AngleGrid:
    ranges = aperture.coordinates
    if points is None:
        cells = math.prod(own.cells for own in ranges)
        points = max(128, round(oversampling ** len(ranges) * cells * (1, math.pi / 4)[len(ranges) - 1]))
        check_grid_size(points, aperture.axes[0].size)
    aperture = Aperture(tuple(axis.unturned() for axis in aperture.axes))
    if len(ranges) == 1:
        angles = _uniform(points, ranges[0].span).asin() if sine else _uniform(points, math.pi)
        return AngleGrid(aperture, angles[:, None], (math.pi / points,), lines=())
    # The golden-ratio sequence stands in for the paper's random elevations: as uniform, but repeatable.
    elevations = ((torch.arange(points, dtype=torch.float64, device="cpu") + 0.5) * _GOLDEN).frac() * (math.pi / 2)
    start = torch.stack([_uniform(points, 2 * math.pi), elevations], dim=1)
    return AngleGrid(aperture, start, (2 * math.pi / points, math.pi / 36), lines=())


def _lattice(aperture: Aperture, points: int | None, oversampling: float) -> Lattice:
    cells = [own.cells for own in aperture.coordinates]
    oversampling = oversampling if points is None else (points / math.prod(cells)) ** (1 / len(cells))
    shape = [max(2, round(oversampling * count)) for count in cells]
    check_grid_size(math.prod(shape), math.prod(axis.size for axis in aperture.axes if axis.ranges))
    lines, interval = _lines(aperture, shape)
    return Lattice(aperture, lattice(lines), interval, lines)


def working_set(aperture: Aperture, points: int | None, oversampling: float) -> WorkingSet:
    """Of at most `points` atoms."""
    _check_coordinates(aperture)
    capacity = check_count("grid_points of a working set", points or _CAPACITY, MAX_SET_POINTS)
    oversampling = max(oversampling, PLACES_PER_CELL)
    shapes = [
        [axis.scan_size(max(2, round(oversampling * own.cells))) for own in axis.coordinates] for axis in aperture.axes
    ]
    shape, antennas = [size for own in shapes for size in own], aperture.axes[0].size
    sizes = [math.prod(own) for own in shapes]
    for axis, size in zip(aperture.axes, sizes, strict=True):
        if isinstance(axis, Sampled) and size > max(_MOST_EMPTY * axis.size, 2**16):
            values, _, samples, argument = axis.words
            raise InputError(
                f"the {axis.size} {samples} lie so far apart, beside their usual spacing, that {values} would be "
                f"sought at {size} places; look for a stray one among them, or narrow {argument}"
            )
    if max(scan_budget(sizes), sizes[0] * antennas) > MAX_MATRIX_ENTRIES:
        raise InputError(
            f"paths would be sought at {' × '.join(map(str, shape))} places with {antennas} antennas, above the limit "
            f"of {MAX_MATRIX_ENTRIES} entries; narrow delay_range, raise min_distance, or use fewer subcarriers"
        )
    lines, interval = _lines(aperture, shape)
    return WorkingSet(aperture, lines[0].new_zeros(1, len(lines)), interval, lines, capacity)


def _lines(aperture: Aperture, shape: Sequence[int]) -> tuple[tuple[Tensor, ...], tuple[float, ...]]:
    """The values of a lattice along each coordinate, and their intervals."""
    sized = list(zip(aperture.coordinates, shape, strict=True))
    return tuple(own.middle + _uniform(n, own.span) for own, n in sized), tuple(own.span / n for own, n in sized)


def _uniform(count: int, span: float) -> Tensor:
    return (torch.arange(count, dtype=torch.float64, device="cpu") - (count - 1) / 2) * (span / count)
