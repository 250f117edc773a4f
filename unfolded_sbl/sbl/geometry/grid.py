"""Where the atoms start, and the coordinates in which they move."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from ...errors import check_choice, check_grid_size
from ...survey import row_axes

GRIDS = ("sine", "angle", "lattice")
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Grid(ABC):
    """L points with D coordinates each: D is 1 for a linear array and 2 for a planar one.

    Attributes:
        start: the points before any step.
        interval: the distance between neighbours along each coordinate; the first is the paper's r_θ.
        axes: columns are the axes that directions refer to, in the array's own.
    """

    start: Float[Tensor, "L D"]
    interval: tuple[float, ...]
    axes: Float[Tensor, "D D"]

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

    @abstractmethod
    def directions(self, points: Float[Tensor, "B L D"]) -> Float[Tensor, "B L D"]:
        """The direction cosines of `points`."""

    @abstractmethod
    def tangent(self, points: Float[Tensor, "B L D"], axis: int) -> Float[Tensor, "B L D"]:
        """The derivative of `directions` with respect to one coordinate."""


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
    """A regular lattice of direction cosines. Points stay near their start, so neighbours stay neighbours."""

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

    def directions(self, points: Float[Tensor, "B L D"]) -> Float[Tensor, "B L D"]:
        return points

    def tangent(self, points: Float[Tensor, "B L D"], axis: int) -> Float[Tensor, "B L D"]:
        return torch.eye(self.dimensions, dtype=points.dtype, device=points.device)[axis].expand_as(points)


def make_grid(
    kind: str,
    positions: Float[Tensor, "N D"],
    points: int | None = None,
    oversampling: float = 4 / 3,
    all_visible: bool = False,
) -> Grid:
    """The grid for an array whose `positions` are in wavelengths.

    Args:
        kind: "sine" starts uniform in sin θ and "angle" uniform in θ; for a planar array both are the grid
            of Section IV. "lattice" is uniform in the direction cosines.
        points: L. A planar lattice takes the nearest size that it can.
        oversampling: points per beamwidth and axis, where `points` is None.
        all_visible: span every visible direction, even where the array's response repeats.
    """
    check_choice("grid", kind, GRIDS)
    if points is not None:
        check_grid_size(points, len(positions))
    centred = positions - positions.mean(0)
    axes = row_axes(centred)
    aligned = centred @ axes
    spans = [2.0 if all_visible else _span(column) for column in aligned.T]
    # A uniform line of length A has deviation A / √12, and resolves 1 / A.
    beams = [span * float(column.std(correction=0)) * 12**0.5 for span, column in zip(spans, aligned.T, strict=True)]
    if kind == "lattice":
        if points is not None:
            oversampling = (points / math.prod(beams)) ** (1 / len(beams))
        shape = tuple(max(2, round(oversampling * count)) for count in beams)
        check_grid_size(math.prod(shape), len(positions))
        lines = [_uniform(size, span, positions) for size, span in zip(shape, spans, strict=True)]
        start = torch.stack(torch.meshgrid(*lines, indexing="ij"), dim=-1).flatten(0, -2)
        return Lattice(start, tuple(span / size for span, size in zip(spans, shape, strict=True)), axes, shape)

    if points is None:
        points = max(128, round(oversampling ** len(beams) * math.prod(beams) * (1, math.pi / 4)[len(beams) - 1]))
        check_grid_size(points, len(positions))
    identity = torch.eye(len(beams), dtype=positions.dtype, device=positions.device)
    if len(beams) == 1:
        angles = (
            _uniform(points, spans[0], positions).asin() if kind == "sine" else _uniform(points, math.pi, positions)
        )
        return AngleGrid(angles[:, None], (math.pi / points,), identity)
    # The golden-ratio sequence stands in for the paper's random elevations: as uniform, but repeatable.
    order = torch.arange(points, dtype=positions.dtype, device=positions.device)
    elevations = ((order + 0.5) * _GOLDEN).frac() * (math.pi / 2)
    start = torch.stack([_uniform(points, 2 * math.pi, positions), elevations], dim=1)
    return AngleGrid(start, (2 * math.pi / points, math.pi / 36), identity)


def _uniform(count: int, span: float, like: Tensor) -> Tensor:
    return (torch.arange(count, dtype=like.dtype, device=like.device) - (count - 1) / 2) * (span / count)


def _span(coordinates: Tensor) -> float:
    """The period in u of the response along one axis, or the visible range 2 if that is shorter."""
    gaps = coordinates.sort().values.diff()
    gaps = gaps[gaps > 1e-3]
    if len(gaps) == 0:
        return 2.0
    steps = (gaps / gaps.min()).round()
    pitch = float(gaps.sum() / steps.sum())
    cells = (coordinates - coordinates.min()) / pitch
    return min(2.0, 1 / pitch) if (cells - cells.round()).abs().max() < 0.01 else 2.0
