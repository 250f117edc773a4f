"""Soft symbols, by expectation propagation over the streams. Its cost grows as their cube.

Tensors have the resource elements last, [..., S, K], since many small matrices are fastest handled entry by entry.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from ..._base.linalg import inverse_by_entries, scaled, sum_of_products
from ..._base.records import ByChannel
from .alphabets import Alphabet, moments_on_levels, moments_on_points, qam_levels

_SURE = 1e-3  # the least variance of a symbol, as a share of what y alone leaves


class Look(NamedTuple):
    """Each symbol as y and the other streams' priors show it: its value plus noise of this `precision`."""

    value: Complex[Tensor, "B U S K"]
    precision: Float[Tensor, "B U S K"]


class SoftSymbols(NamedTuple):
    """The posterior of the symbols on each resource element."""

    mean: Complex[Tensor, "B U S K"]
    covariance: Complex[Tensor, "B U U S K"]

    @property
    def variance(self) -> Float[Tensor, "B U S K"]:
        """The diagonal of the covariance."""
        return self.covariance.diagonal(dim1=1, dim2=2).movedim(-1, 1).real


@dataclass(frozen=True)
class Priors(ByChannel):
    """What is believed of each stream's symbols.

    Attributes:
        bits: its QAM order, unless it has `points`.
        amplitude: the root of its power.
        is_scaled: the data have shown that this is not 1.
        is_random: the OFDM symbols whose data lie all around zero. The others say nothing of the channel.
        is_discrete: those that hold the stream's constellation. The others count as Gaussian.
        power: of the symbols in each OFDM symbol.
    """

    alphabets: Sequence[Alphabet]
    bits: Int[Tensor, "B U"]
    amplitude: Float[Tensor, "B U"]
    is_scaled: Bool[Tensor, "B U"]
    is_random: Bool[Tensor, "B U S"]
    is_discrete: Bool[Tensor, "B U S"]
    power: Float[Tensor, "B U S"]

    def moments(self, look: Look) -> tuple[Tensor, Tensor]:
        """The mean and the variance of each symbol, were it discrete."""
        levels = qam_levels(self.bits, int(self.bits.max()), look.precision.dtype) * self.amplitude[..., None]
        precision = look.precision.flatten(2)
        parts = [moments_on_levels(part.flatten(2), precision, levels) for part in (look.value.real, look.value.imag)]
        mean = torch.complex(parts[0][0], parts[1][0]).view_as(look.value)
        variance = (parts[0][1] + parts[1][1]).view_as(look.precision)
        for stream, alphabet in enumerate(self.alphabets):
            if alphabet.points is not None:
                found = moments_on_points(look.value[:, stream], look.precision[:, stream], alphabet.points.to(mean))
                mean[:, stream], variance[:, stream] = found
        return mean, variance


@dataclass(frozen=True)
class Equations:
    """HᴴC⁻¹H and HᴴC⁻¹y on each resource element, where C is the covariance of the noise."""

    gram: Complex[Tensor, "B U U S K"]
    matched: Complex[Tensor, "B U S K"]

    @classmethod
    def of(
        cls, y: Complex[Tensor, "B N S K"], channel: Complex[Tensor, "B U N S K"], weights: Float[Tensor, "B N S"]
    ) -> "Equations":
        """Where the antennas' noises are uncorrelated, and 1 over their variances are the `weights`."""
        weighted = scaled(channel, weights[:, None, :, :, None]).conj_physical_()
        return cls(sum_of_products(weighted[:, :, None], channel[:, None], 3), sum_of_products(weighted, y[:, None], 2))

    def solved(self, precision: Float[Tensor, "B U S #K"], pull: Tensor | float = 0) -> tuple[SoftSymbols, Look]:
        """Under Gaussian priors of this `precision`, with the mean `pull` / `precision`."""
        loaded = self.gram.clone()
        loaded.real.diagonal(dim1=1, dim2=2).add_(precision.movedim(1, -1))
        covariance = inverse_by_entries(loaded)
        soft = SoftSymbols(sum_of_products(covariance, (self.matched + pull)[:, None], 2), covariance)
        total = 1 / soft.variance.clamp(min=1e-20)
        # This is `total` less `precision`, in a form that does not cancel.
        from_y = (total * sum_of_products(covariance, self.gram.transpose(1, 2), 2).real).clamp(min=1e-10)
        return soft, Look(scaled(scaled(soft.mean, total) - pull, 1 / from_y), from_y)


def detected(equations: Equations, priors: Priors) -> tuple[SoftSymbols, Float[Tensor, "B U S K"]]:
    """The posterior under the `priors`, and how firmly each symbol is held to a point of its constellation.

    That is the curvature of ln p(y) as the symbol's look moves, over what a known symbol would give. It is 1 for a sure
    symbol. Its mean is 0 where the points are not resolved, or where the channel is so wrong that looks fall anywhere.
    """
    precision = (1 / priors.power)[..., None]
    discrete = priors.is_discrete[..., None]
    soft, look = equations.solved(precision)
    if soft.mean.shape[1] > 1:
        mean, variance = priors.moments(look)
        certainty = 1 / variance.maximum(_SURE / look.precision)
        narrows = discrete & (certainty > look.precision + 0.1 * precision)
        pull = scaled(mean, certainty * narrows) - scaled(look.value, look.precision * narrows)
        soft, look = equations.solved(torch.where(narrows, certainty - look.precision, precision), pull)
    # The last word is the constellation's: it may leave a symbol in more doubt than any Gaussian prior could.
    mean, variance = priors.moments(look)
    before = soft.variance.clamp(min=1e-20)
    variance = variance.where(discrete, before)
    scale = (variance / before).sqrt()
    covariance = scaled(soft.covariance, scale[:, None] * scale[:, :, None])
    return SoftSymbols(mean.where(discrete, soft.mean), covariance), 1 - variance * look.precision
