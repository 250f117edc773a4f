"""Where the atoms start, and the coordinates in which they move."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor

from ...errors import MAX_MATRIX_ENTRIES, MAX_SET_POINTS, InputError, check_choice, check_count, check_grid_size
from ...survey import row_axes
from ...threads import cached_property
from .aperture import Aperture, Axis

GRIDS = ("sine", "angle", "lattice", "working_set", "auto")
_CAPACITY = 256
_SCAN_OVERSAMPLING = 2  # coarser, a path between points would lose over 1 dB along each axis
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Grid:
    """L points, each with the D coordinates of an `Aperture`.

    Attributes:
        start: the points before any step.
        interval: the distance between neighbours along each coordinate; the first is the paper's r_θ.
        axes: columns are the axes that directions refer to, in the array's own.
    """

    start: Float[Tensor, "L D"]
    interval: tuple[float, ...]
    axes: Float[Tensor, "A A"]

    @property
    def dimensions(self) -> int:
        """D."""
        return len(self.interval)

    @property
    def reach(self) -> float:
        """A bound on each direction cosine, however the points move."""
        return 1.0

    def confine(self, points: Float[Tensor, "B L D"]) -> Float[Tensor, "B L D"]:
        """Bring points back that have moved too far."""
        return points

    def directions(self, points: Float[Tensor, "B L D"]) -> Float[Tensor, "B L D"]:
        """The aperture's coordinates u of `points`."""
        return points

    def tangent(self, points: Float[Tensor, "B L D"], axis: int) -> Float[Tensor, "B L D"]:
        """The derivative of `directions` with respect to one coordinate."""
        return torch.eye(self.dimensions, dtype=points.dtype, device=points.device)[axis].expand_as(points)


@dataclass(frozen=True)
class AngleGrid(Grid):
    """The paper's coordinates: azimuth θ = ϑ + β and, for a planar array, elevation φ."""

    def directions(self, points: Float[Tensor, "B L D"]) -> Float[Tensor, "B L D"]:
        if self.dimensions == 1:
            return points.sin()
        azimuth, elevation = points.unbind(-1)
        return elevation.cos()[..., None] * torch.stack([azimuth.sin(), -azimuth.cos()], dim=-1)

    def tangent(self, points: Float[Tensor, "B L D"], axis: int) -> Float[Tensor, "B L D"]:
        if self.dimensions == 1:
            return points.cos()
        azimuth, elevation = points.unbind(-1)
        if axis == 0:
            return elevation.cos()[..., None] * torch.stack([azimuth.cos(), azimuth.sin()], dim=-1)
        return elevation.sin()[..., None] * torch.stack([-azimuth.sin(), azimuth.cos()], dim=-1)


@dataclass(frozen=True)
class Lattice(Grid):
    """A regular lattice of u. Points stay near their start, so neighbours stay neighbours."""

    shape: tuple[int, ...]

    @property
    def reach(self) -> float:
        return max((size / 2 + 1) * step for size, step in zip(self.shape, self.interval, strict=True))

    def confine(self, points: Float[Tensor, "B L D"]) -> Float[Tensor, "B L D"]:
        return points.clamp(*self._bounds)

    @cached_property
    def cell(self) -> Float[Tensor, " D"]:
        """`interval` as a tensor."""
        return self.start.new_tensor(self.interval)

    @cached_property
    def _bounds(self) -> tuple[Tensor, Tensor]:
        return self.start - self.cell, self.start + self.cell


@dataclass(frozen=True)
class WorkingSet(Grid):
    """Only the points that carry a path, at most `capacity`. They are taken from a lattice, and then move freely.

    It starts with one vacant place.

    Attributes:
        lines: the lattice's values along each coordinate.
        price: the log evidence that it costs to say where a path lies: ln of the number of places, less 1.
    """

    lines: tuple[Tensor, ...]
    capacity: int
    price: float

    @property
    def reach(self) -> float:
        return float(max(bound.abs().max() for bound in self._bounds))

    def confine(self, points: Float[Tensor, "B L D"]) -> Float[Tensor, "B L D"]:
        return points.clamp(*self._bounds)

    @cached_property
    def _bounds(self) -> tuple[Tensor, Tensor]:
        margin = self.start.new_tensor(self.interval)
        low, high = (self.start.new_tensor([float(line[end]) for line in self.lines]) for end in (0, -1))
        return low - margin, high + margin


def make_grid(
    kind: str,
    aperture: Aperture | Float[Tensor, "N A"],
    points: int | None = None,
    oversampling: float = 4 / 3,
    all_visible: bool = False,
) -> Grid:
    """The grid for an aperture, or for elements at positions in wavelengths.

    Args:
        kind: "sine" starts uniform in sin θ and "angle" uniform in θ; for a planar array both are the grid of
            Section IV, and where paths have more than a direction both are "working_set". "lattice" is uniform in u.
            "auto" is the lattice where paths have only a direction, and otherwise the working set.
        points: L. A lattice of several axes takes the nearest size that it can, and a working set at most this.
        oversampling: points per resolution cell and axis, where `points` is None.
        all_visible: span every visible direction, even where the array's response repeats.
    """
    check_choice("grid", kind, GRIDS)
    aperture = Aperture(aperture) if isinstance(aperture, Tensor) else aperture
    like, antennas = aperture.positions, len(aperture.positions)
    if points is not None:
        check_grid_size(points, antennas)
    axes = row_axes(aperture.centred)
    ranges = replace(aperture, axes=axes).ranges(all_visible)
    cells = math.prod(axis.cells for axis in ranges)
    if kind == "lattice" or (kind == "auto" and aperture.directional):
        oversampling = oversampling if points is None else (points / cells) ** (1 / len(ranges))
        shape = tuple(max(2, round(oversampling * axis.cells)) for axis in ranges)
        check_grid_size(math.prod(shape), antennas * aperture.subcarriers)
        lines, interval = _lines(ranges, shape, like)
        return Lattice(torch.cartesian_prod(*lines).reshape(-1, len(lines)), interval, axes, shape)
    if kind == "working_set" or not aperture.directional:
        capacity = check_count("grid_points of a working set", points or _CAPACITY, MAX_SET_POINTS)
        return _working_set(aperture, ranges, axes, capacity, max(oversampling, _SCAN_OVERSAMPLING))

    if points is None:
        points = max(128, round(oversampling ** len(ranges) * cells * (1, math.pi / 4)[len(ranges) - 1]))
        check_grid_size(points, antennas)
    identity = torch.eye(len(ranges), dtype=like.dtype, device=like.device)
    if len(ranges) == 1:
        angles = _uniform(points, ranges[0].span, like).asin() if kind == "sine" else _uniform(points, math.pi, like)
        return AngleGrid(angles[:, None], (math.pi / points,), identity)
    # The golden-ratio sequence stands in for the paper's random elevations: as uniform, but repeatable.
    order = torch.arange(points, dtype=like.dtype, device=like.device)
    elevations = ((order + 0.5) * _GOLDEN).frac() * (math.pi / 2)
    start = torch.stack([_uniform(points, 2 * math.pi, like), elevations], dim=1)
    return AngleGrid(start, (2 * math.pi / points, math.pi / 36), identity)


def _working_set(
    aperture: Aperture, ranges: list[Axis], axes: Tensor, capacity: int, oversampling: float
) -> WorkingSet:
    shape = [max(2, round(oversampling * axis.cells)) for axis in ranges]
    if aperture.band is not None:  # a length with few factors, for the FFT
        unit = 2 ** max(0, shape[-1].bit_length() - 4)
        shape[-1] = unit * math.ceil(shape[-1] / unit)
    antennas, spatial = aperture.places.shape
    if max(math.prod(shape), math.prod(shape[:spatial]) * antennas) > MAX_MATRIX_ENTRIES:
        raise InputError(
            f"paths would be sought at {' × '.join(map(str, shape))} places with {antennas} antennas, above the limit "
            f"of {MAX_MATRIX_ENTRIES} entries; narrow delay_range, raise min_distance, or use fewer subcarriers"
        )
    lines, interval = _lines(ranges, shape, axes)
    price = sum(math.log(max(1, _SCAN_OVERSAMPLING * axis.cells)) for axis in ranges) - 1
    return WorkingSet(axes.new_zeros(1, len(ranges)), interval, axes, lines, capacity, price)


def _lines(ranges: list[Axis], shape: Sequence[int], like: Tensor) -> tuple[tuple[Tensor, ...], tuple[float, ...]]:
    """The values of a lattice along each coordinate, and their intervals."""
    sized = list(zip(ranges, shape, strict=True))
    lines = tuple(axis.middle + _uniform(size, axis.span, like) for axis, size in sized)
    return lines, tuple(axis.span / size for axis, size in sized)


def _uniform(count: int, span: float, like: Tensor) -> Tensor:
    return (torch.arange(count, dtype=like.dtype, device=like.device) - (count - 1) / 2) * (span / count)
