"""What a stream may send on a data element, and what a noisy look at one symbol says of it."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch
from jaxtyping import Complex, Float
from sionna.phy.mapping import Constellation
from torch import Tensor

from ..._base.errors import InputError
from ..._base.inputs import as_complex, check_finite
from ..._base.linalg import squared

_MOST_BITS = 10
_NEGLIGIBLE = -30  # of a log weight; lower ones would underflow, which is slow


@dataclass(frozen=True)
class Qam:
    """A square QAM of unit power. Its two parts are independent, so it costs the root of its size."""

    bits: int
    amplitude = 1.0

    def moments(self, seen: Complex[Tensor, "... E"], precision: Float[Tensor, "... E"]) -> tuple[Tensor, Tensor]:
        """The mean and the variance of a symbol that was `seen` in noise of this `precision`."""
        levels = self._levels(precision)
        weights, _ = _weights(self._exponents(seen, precision))
        total, first, second = (torch.stack([torch.ones_like(levels), levels, levels.square()]) @ weights).unbind(-2)
        mean = first / total
        return torch.complex(*mean), (second / total - mean.square()).clamp(min=0).sum(0)

    def likelihood(self, seen: Complex[Tensor, "... E"], precision: Float[Tensor, "... E"]) -> Tensor:
        """ln of the density of what was `seen`, less ln(precision / π)."""
        weights, largest = _weights(self._exponents(seen, precision))
        return (weights.mean(-2).log() + largest).sum(0)

    def _levels(self, like: Tensor) -> Float[Tensor, " levels"]:
        count = 2 ** (self.bits // 2)
        return torch.arange(1 - count, count, 2, device=like.device).to(like) * math.sqrt(1.5 / (count**2 - 1))

    def _exponents(self, seen: Tensor, precision: Tensor) -> Float[Tensor, "2 ... levels E"]:
        parts = torch.stack([seen.real, seen.imag])[..., None, :]
        return (self._levels(precision)[:, None] - parts).square_().mul_(-precision[..., None, :])


@dataclass(frozen=True, eq=False)
class Points:
    """Any constellation: `points` of unit power, which are sent at this `amplitude`. It has the methods of `Qam`."""

    points: Complex[Tensor, " M"]
    amplitude: float = 1.0

    def moments(self, seen: Complex[Tensor, "... E"], precision: Float[Tensor, "... E"]) -> tuple[Tensor, Tensor]:
        """As for `Qam`."""
        points, (weights, _) = self.points.to(seen), _weights(self._exponents(seen, precision))
        weights = weights / weights.sum(-2, keepdim=True)
        mean = torch.complex(points.real @ weights, points.imag @ weights)
        return mean, (squared(points) @ weights - squared(mean)).clamp(min=0)

    def likelihood(self, seen: Complex[Tensor, "... E"], precision: Float[Tensor, "... E"]) -> Tensor:
        """As for `Qam`."""
        weights, largest = _weights(self._exponents(seen, precision))
        return weights.mean(-2).log() + largest

    def _exponents(self, seen: Tensor, precision: Tensor) -> Float[Tensor, "... M E"]:
        return squared(self.points.to(seen)[:, None] - seen[..., None, :]).mul_(-precision[..., None, :])


Alphabet = Qam | Points


def _weights(exponents: Float[Tensor, "... M E"]) -> tuple[Float[Tensor, "... M E"], Float[Tensor, "... E"]]:
    """The exponentials over the largest of them, and its exponent. It overwrites the `exponents`."""
    largest = exponents.amax(-2)
    return exponents.sub_(largest[..., None, :]).clamp_(min=_NEGLIGIBLE).exp_(), largest


def _psk(count: int) -> Points:
    return Points(torch.exp(2j * torch.pi * torch.arange(count, dtype=torch.float64, device="cpu") / count))


#: What is looked for. Where the data cannot tell two apart, the earlier one is the safer to assume.
USUAL: tuple[Alphabet, ...] = (Qam(8), Qam(10), Qam(6), Qam(4), _psk(8), Qam(2), _psk(2))


def as_alphabets(given: Any, transmitters: int, layers: int) -> list[Alphabet | None]:
    """What the argument `constellation` states of each stream."""
    listed = list(given) if isinstance(given, list | tuple) else [given] * transmitters
    if len(listed) != transmitters:
        raise InputError(f"constellation lists {len(listed)} entries, but the grid has {transmitters} transmitters")
    return [alphabet for alphabet in map(_as_alphabet, listed) for _ in range(layers)]


def _as_alphabet(given: Any) -> Alphabet | None:
    if given is None:
        return None
    if isinstance(given, Constellation):
        if given.constellation_type == "qam" and given.num_bits_per_symbol <= _MOST_BITS:
            return Qam(int(given.num_bits_per_symbol))
        points = as_complex("constellation", given().detach()).flatten()
        check_finite("constellation", points)
        if not points.any():
            raise InputError("all points of the constellation are zero")
        amplitude = float(squared(points).mean().sqrt())
        return Points(points / amplitude, amplitude)
    if isinstance(given, Integral) and int(given) in range(2, _MOST_BITS + 1, 2):
        return Qam(int(given))
    raise InputError(
        f"constellation must be a Sionna Constellation, or 2, 4, 6, 8 or 10 bits for a QAM symbol, not {given!r}"
    )
