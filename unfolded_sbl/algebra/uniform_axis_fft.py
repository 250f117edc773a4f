"""Short cuts along a long axis whose entries are evenly spaced, such as the subcarriers of a band.

A tone on K such entries is the outer product of a tone on a coarse line and one on a fine line, each about √K long.
So it takes 2 √K sines, and the inner product of two tones takes 2 √K terms.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Complex, Float
from numpy.typing import NDArray
from torch import Tensor

from .._base.constants import kept
from .._base.threads import cached_property

_LONG = 96  # entries; with fewer, the plain products take less time than the further calls


@dataclass(frozen=True)
class EvenLine:
    """`size` places, `step` apart from the `first`."""

    size: int
    step: float
    first: float

    @classmethod
    def of(cls, places: Float[Tensor, "size d"]) -> "EvenLine | None":
        """None unless the `places` are such a line. A gradient must reach each place, and so rules it out."""
        if len(places) < _LONG or places.shape[1] != 1 or places.requires_grad:
            return None
        given = places.numpy(force=True)[:, 0]
        if np.abs(given - np.linspace(given[0], given[-1], len(given))).max() > 1e-9:
            return None
        return cls(len(given), float(given[-1] - given[0]) / (len(given) - 1), float(given[0]))

    @cached_property
    def sides(self) -> tuple[int, int]:
        """The lengths of the coarse line and of the fine one. Where it costs little, their product is `size`."""
        root = math.isqrt(self.size)
        fine = next((length for length in range(root, root // 2, -1) if self.size % length == 0), root)
        return math.ceil(self.size / fine), fine

    @cached_property
    def wavenumbers(self) -> NDArray[np.float64]:
        """2π times the places of the coarse line, and of the fine one, which is padded to the same length."""
        coarse, fine = self.sides
        steps = np.arange(coarse) * self.step
        return 2 * math.pi * np.stack([self.first + fine * steps, steps])

    def halves(self, points: Float[Tensor, "B L 1"]) -> Complex[Tensor, "B 2 L side"]:
        """The conjugate responses of the coarse line and of the fine one. The phases need double precision."""
        phases = points[:, None] * _wavenumbers(self, points.device)
        return torch.complex(phases.cos(), phases.sin()).to(points.dtype.to_complex())

    def whole(self, halves: Complex[Tensor, "B 2 L side"]) -> Complex[Tensor, "B L size"]:
        """The conjugate response of the line."""
        coarse, fine = halves.unbind(1)
        return (coarse[..., None] * fine[..., None, : self.sides[1]]).flatten(2)[..., : self.size]


class Tones(NamedTuple):
    """Blocks of rows on a `line`. Each is the conjugate response with these `halves` (order 0), or its derivative."""

    line: EvenLine
    halves: Complex[Tensor, "B 2 L side"]
    orders: tuple[int, ...]

    def inner(self, other: "Tones") -> Complex[Tensor, "B rows other"]:
        """The products of their rows.

        A derivative multiplies each entry by its wavenumber, which is a coarse one plus a fine one. By the binomial
        theorem, each product is then a sum of terms that are a moment of the coarse line times one of the fine.
        """
        batch, _, count, side = self.halves.shape
        weights, mixing = _moments(self.line, self.orders, other.orders, self.halves.dtype, self.halves.device)
        weighted = (self.halves[:, :, None, None] * weights).reshape(2 * batch, -1, side)
        moments = torch.bmm(weighted, other.halves.flatten(0, 1).mH)
        coarse, fine = moments.reshape(batch, *weights.shape[:3], -1).unbind(1)
        terms = (coarse[:, :, :, None] * fine[:, :, None]).flatten(1, 3)
        blocks = terms if terms.shape[1] == 1 else torch.bmm(mixing.expand(batch, -1, -1), terms)
        blocks = blocks.reshape(batch, len(self.orders), len(other.orders), count, -1)
        return blocks.transpose(2, 3).reshape(batch, len(self.orders) * count, -1)


@kept
def _wavenumbers(line: EvenLine, device: torch.device) -> Float[Tensor, "2 1 side"]:
    return torch.from_numpy(line.wavenumbers[:, None]).to(device)


@kept
def _moments(
    line: EvenLine, ours: tuple[int, ...], theirs: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> tuple[Complex[Tensor, "2 pieces powers 1 side"], Complex[Tensor, "blocks terms"]]:
    """The weights that give the moments, and the matrix that sums their products for each pair of orders."""
    masks = _pieces(line)
    powers = np.arange(max(ours) + max(theirs) + 1)
    weights = masks[:, :, None] * (1j * line.wavenumbers[:, None, None]) ** powers[:, None]
    mixing = np.zeros((len(ours) * len(theirs), masks.shape[1], len(powers), len(powers)))
    for block, (our, their) in enumerate(product(ours, theirs)):
        for power in range(our + their + 1):
            mixing[block, :, power, our + their - power] = (-1) ** their * math.comb(our + their, power)
    return (
        torch.from_numpy(weights[..., None, :]).to(device, dtype),
        torch.from_numpy(mixing).flatten(1).to(device, dtype),
    )


def _pieces(line: EvenLine) -> NDArray[np.bool_]:
    """[2, pieces, side]: the coarse and the fine entries of all whole fine lines, and then of any that is left over."""
    coarse, fine = line.sides
    whole, rest = divmod(line.size, fine)
    entries = np.arange(coarse)
    pieces = [(entries < whole, entries < fine)] + [(entries == whole, entries < rest)] * (rest > 0)
    return np.array(pieces).transpose(1, 0, 2)
