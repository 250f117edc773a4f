"""What a stream may send on a data element, and what a noisy look at one symbol says of it."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from ..._base.errors import InputError
from ..._base.inputs import as_complex, check_finite
from ..._base.linalg import squared

FOUND_BITS = (2, 4, 6, 8)  # the QAM orders that are looked for
_MOST_BITS = 10
_NEGLIGIBLE = -30  # of a log weight; lower ones would underflow, which is slow


@dataclass(frozen=True)
class Alphabet:
    """What is stated of one stream: the `bits` of a square QAM of unit power, or any `points`, or nothing."""

    bits: int | None = None
    points: Complex[Tensor, " M"] | None = None

    @property
    def is_stated(self) -> bool:
        """Whether it need not be found from the data."""
        return self.bits is not None or self.points is not None


def as_alphabets(given: Any, transmitters: int, layers: int) -> list[Alphabet]:
    """One for each stream, from the argument `constellation`."""
    listed = list(given) if isinstance(given, list | tuple) else [given] * transmitters
    if len(listed) != transmitters:
        raise InputError(f"constellation lists {len(listed)} entries, but the grid has {transmitters} transmitters")
    return [_as_alphabet(entry) for entry in listed for _ in range(layers)]


def _as_alphabet(given: Any) -> Alphabet:
    from sionna.phy.mapping import Constellation

    if given is None:
        return Alphabet()
    if isinstance(given, Constellation):
        if given.constellation_type == "qam" and given.num_bits_per_symbol <= _MOST_BITS:
            return Alphabet(bits=int(given.num_bits_per_symbol))
        points = as_complex("constellation", given().detach()).flatten()
        check_finite("constellation", points)
        return Alphabet(points=points)
    if isinstance(given, Integral) and int(given) in range(2, _MOST_BITS + 1, 2):
        return Alphabet(bits=int(given))
    raise InputError(
        f"constellation must be a Sionna Constellation, or 2, 4, 6, 8 or 10 bits for a QAM symbol, not {given!r}"
    )


def qam_levels(bits: Int[Tensor, "*streams"], most_bits: int, dtype: torch.dtype) -> Float[Tensor, "*streams levels"]:
    """Of the real part, at unit power. Where there are fewer than `most_bits` need, the levels repeat."""
    count = 2 ** (bits[..., None] // 2)
    steps = torch.arange(2 ** (most_bits // 2), device=bits.device) % count
    return (2 * steps + 1 - count).to(dtype) * (1.5 / (count.square() - 1).to(dtype)).sqrt()


def moments_on_levels(
    seen: Float[Tensor, "... E"], precision: Float[Tensor, "... E"], levels: Float[Tensor, "... levels"]
) -> tuple[Tensor, Tensor]:
    """The mean and the variance of one part of a QAM symbol, which was `seen` in complex noise of this `precision`."""
    exponents = (levels[..., None] - seen[..., None, :]).square_().mul_(-precision[..., None, :])
    weights = exponents.sub_(exponents.amax(-2, keepdim=True)).clamp_(min=_NEGLIGIBLE).exp_()
    total, first, second = (torch.stack([torch.ones_like(levels), levels, levels.square()], dim=-2) @ weights).unbind(
        -2
    )
    mean = first / total
    return mean, (second / total - mean.square()).clamp(min=0)


def moments_on_points(seen: Complex[Tensor, "... E"], precision: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """The same for a whole symbol of any constellation."""
    weights = (squared(seen[..., None] - points) * -precision[..., None]).softmax(-1)
    mean = weights.to(seen) @ points
    return mean, (weights @ points.abs().square() - mean.abs().square()).clamp(min=0)


def likelihood_on_levels(
    seen: Float[Tensor, "... E"], precision: Tensor, levels: Float[Tensor, "... levels"]
) -> Tensor:
    """ln of the density of one part, less ln √(precision / π)."""
    exponents = (levels[..., None] - seen[..., None, :]).square() * -precision[..., None, :]
    nearest = exponents.amax(-2)
    return (
        nearest
        + (exponents - nearest[..., None, :]).clamp_(min=_NEGLIGIBLE).exp_().sum(-2).log()
        - math.log(levels.shape[-1])
    )
