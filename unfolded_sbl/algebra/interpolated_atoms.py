"""Atoms of a single axis, interpolated from a table."""

import math
from dataclasses import dataclass, fields, replace
from functools import cache

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import embedding_bag

from .._base.gradients import is_transformed
from .._base.linalg import as_pairs, from_pairs, scaled, thin_product
from .._base.records import attributes
from .._base.threads import cached_property
from ..arrays import steering
from ..axes.axis import lattice
from .columns import Columns, Dense
from .dictionary import Atoms, Dictionary
from .sensing import selected

_AT_ONCE = 2**20  # responses while a table is made: all of a large array's would take gigabytes


def _kernel(offsets: Tensor, taps: int) -> tuple[Tensor, Tensor]:
    """The exponential-of-semicircle kernel (Barnett, Magland and af Klinteberg, 2019), and its derivative."""
    sharpness, relative = 2.3 * taps, offsets * (2 / taps)
    root = (1 - relative.square()).clamp(min=1e-3).sqrt()
    values = (sharpness * (root - 1)).exp()
    return values, values * relative / root * (-2 * sharpness / taps)


@cache
def _kernel_quadrature(taps: int) -> tuple[list[float], list[float]]:
    nodes = (torch.arange(4 * taps, dtype=torch.float64, device="cpu") + 0.5) / 8
    return nodes.tolist(), (_kernel(nodes, taps)[0] / 4).tolist()


@dataclass(frozen=True, kw_only=True)
class TabulatedDictionary(Dictionary):
    """Interpolates atoms from a table, as a non-uniform FFT does.

    X a(u) is band-limited in u by the aperture. So one product with X, on a lattice twice as fine as that
    band needs, gives every later atom for `taps`^D terms in place of N, to 1e-5 with 6 taps and 1e-12 with 14.
    """

    table: Complex[Tensor, "#B rows PT"]
    shape: tuple[int, ...]
    density: Float[Tensor, " D"]  # table rows per unit of u
    taps: int

    @cached_property
    def steps(self) -> Tensor:
        """0 to `taps` − 1."""
        return torch.arange(self.taps, device=self.density.device)

    @cached_property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """The first and last row, counted from the middle, at which a read may start."""
        halves = self.steps.new_tensor(self.shape) // 2
        return -halves, halves + 1 - self.taps

    def at(self, directions: Float[Tensor, "B L D"]) -> Atoms:
        return _TabulatedAtoms(self, directions)

    def select(self, channels: Tensor) -> "TabulatedDictionary":
        return replace(self, table=selected(self.table, channels))


class _TabulatedAtoms(Atoms):
    _dictionary: TabulatedDictionary

    @cached_property
    def _stencil(self) -> tuple[Tensor, Tensor, Tensor]:
        """The table rows that each atom reads, and the kernel and its derivative there: [B, L, D, taps]."""
        dictionary, table = self._dictionary, self._dictionary.table
        place = self.directions * dictionary.density  # in rows from the table's middle
        # The clamp keeps a NaN direction from reading outside the table; its weights stay NaN.
        first = (place.detach() - dictionary.taps / 2).ceil().long().clamp(*dictionary.bounds)
        rows = first[..., None] + dictionary.steps
        weights, slopes = _kernel(place[..., None] - rows, dictionary.taps)
        index = rows[..., 0, :]
        if len(dictionary.shape) == 2:
            index = (index[..., None] * dictionary.shape[1] + rows[..., 1, None, :]).flatten(-2)
        return index + table.shape[1] // 2, weights, slopes * dictionary.density[:, None]

    def _weights(self, differentiated: int | None = None) -> Tensor:
        _, weights, slopes = self._stencil
        first = (slopes if differentiated == 0 else weights)[:, :, 0]
        if weights.shape[2] == 1:
            return first
        return (first[..., None] * (slopes if differentiated == 1 else weights)[:, :, 1, None]).flatten(-2)

    def _read(self, table: Tensor, weights: Tensor) -> Tensor:
        index, (batch, size, _) = self._stencil[0], table.shape
        if batch > 1:  # otherwise the channels share one table
            index = index + torch.arange(0, batch * size, size, device=table.device)[:, None, None]
        rows = as_pairs(table).flatten(0, 1)
        if is_transformed():  # vmap has no rule for the faster call
            return from_pairs((weights[:, :, None] @ rows[index])[:, :, 0])
        pairs = embedding_bag(index.flatten(0, 1), rows, per_sample_weights=weights.flatten(0, 1), mode="sum")
        return torch.view_as_complex(pairs.view(*weights.shape[:2], -1, 2))

    def _columns(self, weights: Tensor) -> Complex[Tensor, "B LP T"]:
        rows = self._read(self._dictionary.table, weights)
        return rows.reshape(len(rows), self._dictionary.gains * rows.shape[1], -1)

    @cached_property
    def columns(self) -> Columns:
        return Dense(self._columns(self._weights()))

    @cached_property
    def derivatives(self) -> Columns:
        axes = range(len(self._dictionary.shape))
        return Dense(torch.cat([self._columns(self._weights(axis)) for axis in axes], dim=1))

    def slopes(self, tangent: Tensor) -> Tensor:
        weights = [self._weights(axis) * tangent[..., axis, None] for axis in range(tangent.shape[-1])]
        return self._columns(sum(weights[1:], weights[0]))

    def slope_products(self, columns: Tensor) -> Tensor:
        table = self._dictionary.table
        table = thin_product(table.reshape(len(table), -1, columns.shape[1]), columns)
        table = table.reshape(len(table), self._dictionary.table.shape[1], -1)
        axes = range(len(self._dictionary.shape))
        return torch.stack([self._read(table, self._weights(axis)) for axis in axes], dim=2)


def tabulated(direct: Dictionary, reach: float, points: int, like: Tensor) -> Dictionary:
    """The same atoms for |u| ≤ `reach`: from a table, unless they have several axes or that would be the slower way.

    `points` is the number of atoms that will be read at a time; `like` gives the complex dtype and the device.
    """
    sensed, *others = direct.axes.values()
    if others or not sensed.axis.linear or len(sensed.axis.ranges) > 2:
        return direct
    taps = 14 if like.dtype == torch.complex128 else 6
    density = 4 * sensed.axis.places.detach().abs().amax(0)
    halves = [math.ceil(reach * rate + taps / 2) for rate in density.tolist()]
    positions, density = sensed.axis.places.to(like.device), density.to(like.device)
    shape = tuple(2 * half + 1 for half in halves)
    if taps ** len(shape) > len(positions) / 2 or math.prod(shape) > 6 * points:
        return direct
    nodes, weights = (positions.new_tensor(values) for values in _kernel_quadrature(taps))
    cycles = positions / density
    spectrum = ((2 * math.pi * cycles[..., None] * nodes).cos() @ weights).prod(-1)
    rows = lattice([torch.arange(-half, half + 1, dtype=positions.dtype, device=positions.device) for half in halves])
    table = _table(cycles, rows, 1 / (spectrum * math.sqrt(direct.antennas)), sensed.matrix, like)
    own = {field.name: attributes(direct)[field.name] for field in fields(direct)}
    return TabulatedDictionary(**own, table=table, shape=shape, density=density.to(like.real), taps=taps)


def _table(cycles: Tensor, rows: Tensor, factors: Tensor, matrix: Tensor | None, like: Tensor) -> Tensor:
    """The response at each of the `rows`, times a factor for each element, as the `matrix` senses it."""
    batch, _, columns = (1, 0, len(cycles)) if matrix is None else matrix.shape
    table, count = like.new_empty(batch, len(rows), columns), max(1, _AT_ONCE // len(cycles))
    for start in range(0, len(rows), count):
        responses = scaled(steering(-cycles, rows[start : start + count]), factors).to(like)[None]
        table[:, start : start + count] = responses if matrix is None else responses @ matrix
    return table
