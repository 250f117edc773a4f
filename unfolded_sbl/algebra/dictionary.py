"""Atoms φ(u): the response to a path u as y sees it, over √N.

Atoms are held as the rows φᴴ of a [B, L, T] tensor, the layout in which their products are fastest. Where the sensing
mixes P gains of a path, such as two polarisations, each of the L points has P columns, side by side.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from .._base.constants import kept
from .._base.threads import cached_property
from ..axes.aperture import Aperture
from ..axes.squint import squint_nodes
from .columns import Columns, Dense, Factor, Product
from .sensed import Response, SensedAxis
from .sensing import Sensing, selected


@dataclass(frozen=True)
class Dictionary:
    """Computes atoms from their definition.

    Attributes:
        axes: those that are not repeats, by their number in the aperture.
        factors: as in `Sensing`.
        blend: the weight of each node of the squint, at each row of the last factor.
        antennas: N; 1 if the antennas are repeats.
    """

    aperture: Aperture
    axes: dict[int, SensedAxis]
    factors: tuple[tuple[int, ...], ...]
    blend: Float[Tensor, "R rows"] | None
    antennas: int

    @classmethod
    def of(cls, aperture: Aperture, sensing: Sensing, like: Tensor) -> "Dictionary":
        """Exact to the precision of `like`, and on its device."""
        # The product of two atoms turns twice as fast with frequency as either.
        ratios, blend = squint_nodes(aperture, 2, torch.finfo(like.dtype).eps) or (None, None)
        if blend is not None:
            blend = blend.to(like.real) if sensing.maps[-1] is None else blend.to(like.real)[:, sensing.maps[-1]]
        numbers = sorted(index for factor in sensing.factors for index in factor)
        axes = {index: SensedAxis.of(aperture.axes[index], sensing.maps[index], ratios, like) for index in numbers}
        return cls(aperture, axes, sensing.factors, blend, aperture.axes[0].size if 0 in axes else 1)

    @cached_property
    def gains(self) -> int:
        """P."""
        return math.prod(sensed.gains for sensed in self.axes.values())

    @cached_property
    def line_step(self) -> float | None:
        """From one element to the next, in wavelengths, if atoms are the far field of an even line with one gain."""
        axis = self.aperture.axes[0]
        if list(self.axes) != [0] or not axis.directional or axis.gains > 1 or axis.places.shape[1] > 1:
            return None
        if axis.places.requires_grad:  # each element needs its own gradient
            return None
        steps = axis.places[:, 0].diff()
        return float(steps[0]) if (steps - steps[0]).abs().max() < 1e-9 * steps[0].abs() else None

    def at(self, directions: Float[Tensor, "B L D"]) -> "Atoms":
        """The atoms at the points `directions`."""
        return Atoms(self, directions)

    def select(self, channels: Tensor) -> "Dictionary":
        """The dictionary of some of the channels."""
        axes = {index: replace(own, matrix=selected(own.matrix, channels)) for index, own in self.axes.items()}
        return replace(self, axes=axes)

    def joined(self, parts: dict[int, Factor]) -> Columns:
        """The columns that have these rows on each axis."""
        factors = [self._merged([parts[index] for index in factor]) for factor in self.factors]
        if len(factors) == 1:
            return Dense(factors[0].spread(factors[0].rows[:, 0], 1))
        return Product(tuple(factors), self.blend if any(factor.rows.shape[1] > 1 for factor in factors) else None)

    def _merged(self, parts: Sequence[Factor]) -> Factor:
        """Only the last factor has several axes, and frequency is among them, so its nodes are blended at once."""
        if len(parts) == 1:
            return parts[0]
        return Factor(reduce(torch.mul, (part.spread(self._blended(part.rows), 2) for part in parts)))

    def _blended(self, rows: Tensor) -> Tensor:
        return rows if self.blend is None or rows.shape[1] == 1 else (rows * self.blend[:, None]).sum(1, keepdim=True)


class Atoms:
    """The atoms of a dictionary at given points. Each quantity is computed when first read."""

    def __init__(self, dictionary: Dictionary, directions: Float[Tensor, "B L D"]) -> None:
        self._dictionary, self.directions = dictionary, directions

    @cached_property
    def _points(self) -> tuple[Tensor, ...]:
        return self._dictionary.aperture.split(self.directions)

    @cached_property
    def _responses(self) -> dict[int, Response]:
        responses = {index: axis.waves.response(self._points[index]) for index, axis in self._dictionary.axes.items()}
        if 0 in responses:  # scaled, it is no longer the product of its halves
            responses[0] = Response(responses[0].values * self._dictionary.antennas**-0.5)
        return responses

    @cached_property
    def _rows(self) -> dict[int, Tensor]:
        return {index: axis.rows(self._responses[index].values) for index, axis in self._dictionary.axes.items()}

    def _factor(self, number: int, rows: Tensor, blocks: list[int], orders: tuple[int, ...] = (0,)) -> Factor:
        """Of columns in blocks of L P. Each takes one block of the `rows` of an axis: derivatives of these `orders`."""
        axes = self._dictionary.axes
        tones = axes[number].tones(self._responses[number], orders)
        if axes[number].gains == self._dictionary.gains and blocks == list(range(len(blocks))):
            return Factor(rows, None, tones)
        gains = tuple(axis.gains for axis in axes.values())
        taken = _rows_taken(tuple(blocks), self.directions.shape[1], gains, list(axes).index(number), rows.device)
        return Factor(rows, taken, tones)

    @cached_property
    def columns(self) -> Columns:
        """Φ."""
        return self._dictionary.joined({index: self._factor(index, rows, [0]) for index, rows in self._rows.items()})

    @cached_property
    def derivatives(self) -> Columns:
        """Φ′ along the first coordinate, then along the second, and so on."""
        parts, first, dimensions = {}, 0, self.directions.shape[2]
        for index, axis in self._dictionary.axes.items():
            count, rows = self._points[index].shape[2], []
            if count > 0:
                slopes = axis.waves.derivative(self._points[index], self._responses[index].values)
                rows.append(axis.rows(slopes.flatten(1, 2)))
            rows += [self._rows[index]] * (count < dimensions)
            blocks = [block - first if 0 <= block - first < count else count for block in range(dimensions)]
            orders = (1,) * count + (0,) * (count < dimensions)
            parts[index] = self._factor(index, torch.cat(rows, dim=2), blocks, orders)
            first += count
        return self._dictionary.joined(parts)

    @cached_property
    def rows(self) -> Complex[Tensor, "B LP T"]:
        """Φᴴ."""
        return self.columns.rows

    def slopes(self, tangent: Float[Tensor, "B L D"]) -> Complex[Tensor, "B LP T"]:
        """Φ′ᴴ: the derivative of each row along its `tangent`."""
        along = tangent.repeat_interleave(self._dictionary.gains, dim=1).mT
        return (self.derivatives.rows.unflatten(1, along.shape[1:]) * along[..., None]).sum(1)

    def slope_products(self, columns: Complex[Tensor, "B T M"]) -> Complex[Tensor, "B L D PM"]:
        """Φ′ᴴ `columns` along each coordinate."""
        batch, points, axes = self.directions.shape
        return self.derivatives.products(columns).reshape(batch, axes, points, -1).transpose(1, 2)


@kept
def _rows_taken(
    blocks: tuple[int, ...], points: int, gains: tuple[int, ...], place: int, device: torch.device
) -> Int[Tensor, " columns"]:
    """The row that each column takes of the axis at this `place`, among axes with so many `gains`."""
    varied = [count if other == place else 1 for other, count in enumerate(gains)]
    rows = torch.arange(points * gains[place], device=device).reshape(points, *varied).expand(-1, *gains).flatten()
    return torch.cat([rows + block * points * gains[place] for block in blocks])
