"""Closed forms along a long axis whose entries are evenly spaced, such as the subcarriers of a band."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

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
        places = axis.places.numpy(force=True)[:, 0]
        even = np.linspace(places[0], places[-1], len(places))
        if np.abs(places - even).max() > 1e-9:
            return None
        return cls(len(places), float(even[-1] - even[0]) / (len(places) - 1), float(even[-1] + even[0]) / 2)

    def response(self, points: Float[Tensor, "B L 1"]) -> Complex[Tensor, "B L size"]:
        """As the outer product of a coarse line's and a fine one's, which takes 2 √size sines."""
        side, wavenumbers = _coarse_and_fine(self, points.device)
        phases = points.double() * wavenumbers
        both = torch.complex(phases.cos(), phases.sin()).to(points.dtype.to_complex())
        return (both[..., side:, None] * both[..., None, :side]).flatten(2)[..., : self.size]


@lru_cache(maxsize=16)
@torch.inference_mode(False)  # what is cached may later be needed for a gradient
def _coarse_and_fine(line: EvenLine, device: torch.device) -> tuple[int, Tensor]:
    """The length of the fine line, and −2π times its places and then those of the coarse one."""
    root = math.isqrt(line.size)
    side = next((length for length in range(root, 5, -1) if line.size % length == 0), root)
    fine, coarse = np.arange(side) * line.step, (np.arange(0, line.size, side) - (line.size - 1) / 2) * line.step
    return side, torch.from_numpy(-2 * math.pi * np.concatenate([fine, coarse + line.middle])).to(device)


class Tones(NamedTuple):
    """Blocks of rows on a centred `line`. Each is the conjugate response to `points` (order 0), or its derivative."""

    line: EvenLine
    points: Float[Tensor, "B L 1"]
    orders: tuple[int, ...]

    def inner(self, other: "Tones") -> Float[Tensor, "B rows other"]:
        """The products of their rows, from Dirichlet's kernel. It cancels, so it is in double precision."""
        rate = math.pi * self.line.step
        halves = torch.sub(rate * self.points.double(), other.points.mT, alpha=rate)
        kernels = _dirichlet(halves, self.line.size, max(self.orders) + max(other.orders))
        kernels = [kernel.to(self.points) for kernel in kernels]
        kernels[1:] = [kernel * rate**order for order, kernel in enumerate(kernels[1:], 1)]
        blocks = [[-kernels[own + 1] if its else kernels[own] for its in other.orders] for own in self.orders]
        return _side_by_side([_side_by_side(row, dim=2) for row in blocks], dim=1)


def _side_by_side(blocks: list[Tensor], dim: int) -> Tensor:
    return blocks[0] if len(blocks) == 1 else torch.cat(blocks, dim)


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
