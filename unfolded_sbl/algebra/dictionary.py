"""Atoms φ(u): the response to a path u as y sees it, over √N.

Atoms are held as the rows φᴴ of a [B, L, T] tensor, the layout in which their products are fastest. Where the sensing
mixes P gains of a path, such as two polarisations, each of the L points has P columns, side by side.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..axes import Axis
from ..axes.aperture import Aperture
from ..axes.squint import squint_nodes
from ..base.threads import cached_property
from .columns import Columns, Dense, Factor, Product
from .even import EvenLine, Tones
from .sensing import Sensing, selected


@dataclass(frozen=True)
class SensedAxis:
    """An axis at `nodes` frequencies, with what maps it to the rows of its factor.

    Attributes:
        matrix: transposed, and with a copy for each of the `gains`, in which the entries of the others are zero.
        picks: the entry that each row takes.
        line: its places, if they are evenly spaced.
    """

    axis: Axis
    nodes: int
    gains: int
    matrix: Complex[Tensor, "#B size columns"] | None
    picks: Tensor | None
    line: EvenLine | None

    @classmethod
    def of(cls, axis: Axis, rows: Tensor | None, ratios: Tensor | None, like: Tensor) -> "SensedAxis":
        """`rows` is the axis's entry of `Sensing.maps`."""
        matrix, picks = (rows, None) if rows is not None and rows.is_complex() else (None, rows)
        if (masks := axis.masks(like.device)) is not None:
            matrix = torch.eye(axis.size, dtype=like.dtype, device=like.device)[None] if matrix is None else matrix
            matrix = (matrix[:, None] * masks[:, None]).flatten(1, 2)
        tuned = axis.retuned(ratios) if ratios is not None and axis.squints else axis
        matrix = None if matrix is None else matrix.mT
        return cls(tuned, tuned.size // axis.size, axis.gains, matrix, picks, EvenLine.of(tuned))

    def response(self, points: Float[Tensor, "B L d"]) -> Complex[Tensor, "B L entries"]:
        """That of the axis."""
        return (self.line or self.axis).response(points)

    def tones(self, points: Float[Tensor, "B L d"], orders: tuple[int, ...]) -> Tones | None:
        """Its rows, if they are those of a bare, centred line."""
        bare = self.matrix is None and self.picks is None
        return Tones(self.line, points, orders) if bare and self.line and abs(self.line.middle) < 1e-9 else None

    def __call__(self, responses: Complex[Tensor, "B L entries"]) -> Complex[Tensor, "B R LP rows"]:
        """The conjugates of the rows that these responses give."""
        batch, points, _ = responses.shape
        values = responses.reshape(batch, points * self.nodes, -1)
        values = values if self.matrix is None else values @ self.matrix.squeeze(0)
        values = values if self.picks is None else values.index_select(2, self.picks)
        by_node = values.conj_physical().unflatten(1, (points, self.nodes)).transpose(1, 2)
        return by_node.reshape(batch, self.nodes, points * self.gains, -1)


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
    def _responses(self) -> dict[int, Tensor]:
        responses = {index: own.response(self._points[index]) for index, own in self._dictionary.axes.items()}
        if 0 in responses:
            responses[0] = responses[0] * self._dictionary.antennas**-0.5
        return responses

    @cached_property
    def _rows(self) -> dict[int, Tensor]:
        return {index: own(self._responses[index]) for index, own in self._dictionary.axes.items()}

    def _factor(self, number: int, rows: Tensor, blocks: list[int], orders: tuple[int, ...] = (0,)) -> Factor:
        """Of columns in blocks of L P. Each takes one block of the `rows` of an axis: derivatives of these `orders`."""
        axes, points = self._dictionary.axes, self.directions.shape[1]
        tones = axes[number].tones(self._points[number], orders) if number else None  # the first axis is scaled
        if axes[number].gains == self._dictionary.gains and blocks == list(range(len(blocks))):
            return Factor(rows, None, tones)
        own = [sensed.gains if index == number else 1 for index, sensed in axes.items()]
        index = torch.arange(rows.shape[2], device=rows.device).reshape(-1, points, *own)[blocks]
        return Factor(rows, index.expand(-1, -1, *(sensed.gains for sensed in axes.values())).flatten(), tones)

    @cached_property
    def columns(self) -> Columns:
        """Φ."""
        return self._dictionary.joined({index: self._factor(index, rows, [0]) for index, rows in self._rows.items()})

    @cached_property
    def derivatives(self) -> Columns:
        """Φ′ along the first coordinate, then along the second, and so on."""
        parts, first, dimensions = {}, 0, self.directions.shape[2]
        for index, own in self._dictionary.axes.items():
            count, rows = self._points[index].shape[2], []
            if count > 0:
                slopes = own.axis.derivative(self._points[index], self._responses[index])
                rows.append(own(slopes.transpose(1, 2).flatten(1, 2)))
            rows += [self._rows[index]] * (count < dimensions)
            blocks = [block - first if 0 <= block - first < count else count for block in range(dimensions)]
            orders = (1,) * count + (0,) * (count < dimensions)
            parts[index], first = self._factor(index, torch.cat(rows, dim=2), blocks, orders), first + count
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
