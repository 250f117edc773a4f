"""Closed forms along a long axis whose entries are evenly spaced, such as the subcarriers of a band."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..arrays import steering
from ..axes import Axis

_LONG = 96  # entries; with fewer, the plain products take less time than the further calls
_SAME = 1e-5  # beamwidths: for points that are closer, the limit is more exact than the formula


@dataclass(frozen=True)
class EvenLine:
    """`size` places, `step` apart about their `middle`."""

    size: int
    step: float
    middle: float

    @classmethod
    def of(cls, axis: Axis) -> "EvenLine | None":
        """None unless the axis is such a line, with the usual response."""
        usual = axis.linear and type(axis).response is Axis.response and type(axis).derivative is Axis.derivative
        if not usual or axis.size < _LONG or len(axis.ranges) != 1:
            return None
        places = axis.places[:, 0]
        even = torch.linspace(float(places[0]), float(places[-1]), len(places), dtype=places.dtype, device="cpu")
        if (places - even).abs().max() > 1e-9:
            return None
        return cls(len(places), float(even[-1] - even[0]) / (len(places) - 1), float(even[-1] + even[0]) / 2)

    def response(self, points: Float[Tensor, "B L 1"]) -> Complex[Tensor, "B L size"]:
        """As the outer product of a coarse line's and a fine one's, which takes 2 √size sines."""
        side = next((n for n in range(math.isqrt(self.size), 5, -1) if self.size % n == 0), math.isqrt(self.size))
        fine, coarse = (torch.arange(0, *ends, dtype=torch.float64) for ends in ((side, 1), (self.size, side)))
        places = torch.cat([fine * self.step, (coarse - (self.size - 1) / 2) * self.step + self.middle])
        both = steering(places[:, None], points.double()).to(points.dtype.to_complex())
        return (both[..., side:, None] * both[..., None, :side]).flatten(2)[..., : self.size]


class Tones(NamedTuple):
    """Blocks of rows on a centred `line`. Each is the conjugate response to `points` (order 0), or its derivative."""

    line: EvenLine
    points: Float[Tensor, "B L 1"]
    orders: tuple[int, ...]

    def inner(self, other: "Tones") -> Float[Tensor, "B rows other"]:
        """The products of their rows, from Dirichlet's kernel. It cancels, so it is in double precision."""
        rate = math.pi * self.line.step
        halves = rate * self.points.double() - rate * other.points.double().mT
        kernels = _dirichlet(halves, self.line.size, max(self.orders) + max(other.orders))
        kernels = [kernel.to(self.points) * rate**order for order, kernel in enumerate(kernels)]
        blocks = [[-kernels[own + 1] if its else kernels[own] for its in other.orders] for own in self.orders]
        return torch.cat([torch.cat(row, dim=2) for row in blocks], dim=1)


def _dirichlet(x: Tensor, size: int, order: int) -> list[Tensor]:
    """sin(size · x) / sin x, and its derivatives up to that `order`."""
    sine = x.sin()
    apart = sine.abs() > _SAME / size
    sine, peak = sine.where(apart, 1), size if size % 2 else size * x.detach().cos().sign()
    kernels = [((size * x).sin() / sine).where(apart, peak)]
    if order > 0:
        cosine = x.cos()
        kernels.append((size * (size * x).cos() - kernels[0] * cosine) / sine * apart)
    if order > 1:
        kernels.append(
            ((1 - size**2) * kernels[0] - 2 * cosine / sine * kernels[1]).where(apart, peak * (1 - size**2) / 3)
        )
    return kernels
