"""One axis of a dictionary: its response to paths, and the rows that the sensing makes of it.

All that it needs is on the device. It works with conjugates throughout, since atoms are held as the rows φᴴ.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..axes import Axis
from .uniform_axis_fft import EvenLine, Tones


class Response(NamedTuple):
    """The conjugate response of an axis, and on an `EvenLine` the `halves` that it is the product of."""

    values: Complex[Tensor, "B L entries"]
    halves: Complex[Tensor, "B 2 L side"] | None = None


@dataclass(frozen=True)
class _AnyWaves:
    """Those of an `axis` that defines its own."""

    axis: Axis

    def response(self, points: Float[Tensor, "B L d"]) -> Response:
        return Response(self.axis.response(points).conj().resolve_conj())

    def derivative(self, points: Float[Tensor, "B L d"], conjugate: Tensor) -> Complex[Tensor, "B d L entries"]:
        return self.axis.derivative(points, conjugate.conj().resolve_conj()).conj().resolve_conj().transpose(1, 2)


@dataclass(frozen=True)
class _PlaneWaves:
    """The usual response. `wavenumbers` are 2π p, and `slopes` are j times as much."""

    wavenumbers: Float[Tensor, "d entries"]
    slopes: Complex[Tensor, "d 1 entries"]
    line: EvenLine | None

    @classmethod
    def of(cls, axis: Axis, like: Tensor) -> "_PlaneWaves":
        wavenumbers = (2 * math.pi * axis.places.T).to(like.real)
        return cls(wavenumbers, 1j * wavenumbers[:, None], EvenLine.of(axis.places))

    def response(self, points: Float[Tensor, "B L d"]) -> Response:
        if self.line is not None:
            halves = self.line.halves(points)
            return Response(self.line.whole(halves), halves)
        phases = points @ self.wavenumbers
        return Response(torch.complex(phases.cos(), phases.sin()))

    def derivative(self, points: Float[Tensor, "B L d"], conjugate: Tensor) -> Complex[Tensor, "B d L entries"]:
        return conjugate[:, None] * self.slopes


@dataclass(frozen=True)
class SensedAxis:
    """An axis at `nodes` frequencies, with what maps it to the rows of its factor.

    Attributes:
        matrix: its adjoint, with a copy for each of the `gains`, in which the entries of the others are zero.
        picks: the entry that each row takes.
    """

    axis: Axis
    waves: _AnyWaves | _PlaneWaves
    nodes: int
    gains: int
    matrix: Complex[Tensor, "#B size columns"] | None
    picks: Tensor | None

    @classmethod
    def of(cls, axis: Axis, rows: Tensor | None, ratios: Tensor | None, like: Tensor) -> "SensedAxis":
        """`rows` is the axis's entry of `Sensing.maps`."""
        matrix, picks = (rows, None) if rows is not None and rows.is_complex() else (None, rows)
        if (masks := axis.masks(like.device)) is not None:
            matrix = torch.eye(axis.size, dtype=like.dtype, device=like.device)[None] if matrix is None else matrix
            matrix = (matrix[:, None] * masks[:, None]).flatten(1, 2)
        tuned = axis.retuned(ratios) if ratios is not None and axis.squints else axis
        is_usual = type(tuned).response is Axis.response and type(tuned).derivative is Axis.derivative
        waves = _PlaneWaves.of(tuned, like) if is_usual else _AnyWaves(tuned.on(like.device))
        adjoint = None if matrix is None else matrix.conj_physical().mT
        return cls(tuned, waves, tuned.size // axis.size, axis.gains, adjoint, picks)

    def tones(self, response: Response, orders: tuple[int, ...]) -> Tones | None:
        """Its rows, if they are those of a bare, even line."""
        if response.halves is None or self.matrix is not None or self.picks is not None:
            return None
        assert isinstance(self.waves, _PlaneWaves) and self.waves.line is not None
        return Tones(self.waves.line, response.halves, orders)

    def rows(self, conjugates: Complex[Tensor, "B L entries"]) -> Complex[Tensor, "B R LP rows"]:
        """Of Φᴴ, from conjugate responses or derivatives."""
        batch, points, _ = conjugates.shape
        values = conjugates.reshape(batch, points * self.nodes, -1)
        values = values if self.matrix is None else values @ self.matrix.squeeze(0)
        values = values if self.picks is None else values.index_select(2, self.picks)
        by_node = values.unflatten(1, (points, self.nodes)).transpose(1, 2)
        return by_node.reshape(batch, self.nodes, points * self.gains, -1).contiguous()
