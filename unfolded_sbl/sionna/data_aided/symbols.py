"""Soft symbols, by expectation propagation over the streams. Its cost grows as their cube.

Tensors have the resource elements last, [..., S, K], since many small matrices are fastest handled entry by entry.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from ..._base.linalg import inverse_by_entries, scaled, squared, sum_of_products
from ..._base.records import ByChannel
from .alphabets import Alphabet

_SURE = 1e-3  # the least variance of a symbol, as a share of what y alone leaves
_CERTAIN = 3  # standard errors of a firmness are needed before it lowers the stated error, which one symbol could pin
_MISFIT = 1.5  # times the noise: looks that lie further from their points fit them by chance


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


class Firmness(NamedTuple):
    """How firmly each OFDM symbol's looks are held to the points of their constellation.

    That is the curvature of ln p(y) as a look moves, over what a known symbol would give. It is 1 for a sure symbol.
    Its mean is 0 where the points are not resolved, or where the channel is so wrong that looks fall anywhere.

    Attributes:
        likely: that mean, less its standard error.
        sure: what is certainly beyond the firmness of Gaussian symbols, which is near 1 in strong noise.
        clear: how far the looks stand clear of the noise, from 0 to 1.
        blur: how much further they lie from their points than the noise would put them, as a share of their power.
            An error along the stream's own channel leaves no residual, and shows only so.
    """

    likely: Float[Tensor, "B U S"]
    sure: Float[Tensor, "B U S"]
    clear: Float[Tensor, "B U S"]
    blur: Float[Tensor, "B U S"]


@dataclass(frozen=True)
class Priors(ByChannel):
    """What is believed of each stream's symbols.

    Attributes:
        choice: which of the `alphabets` it has.
        amplitude: the root of its power.
        is_scaled: the data have shown that this is not 1.
        is_random: the OFDM symbols whose data lie all around zero. The others say nothing of the channel.
        is_discrete: those that hold the stream's constellation. The others count as Gaussian.
        power: of the symbols in each OFDM symbol.
    """

    alphabets: Sequence[Alphabet]
    choice: Int[Tensor, "B U"]
    amplitude: Float[Tensor, "B U"]
    is_stated: Bool[Tensor, "B U"]
    is_scaled: Bool[Tensor, "B U"]
    is_random: Bool[Tensor, "B U S"]
    is_discrete: Bool[Tensor, "B U S"]
    power: Float[Tensor, "B U S"]

    def by_alphabet(self) -> Iterator[tuple[Alphabet, Bool[Tensor, "B U"]]]:
        """Each alphabet that some symbols hold, and the streams that have it."""
        is_discrete = self.is_discrete.any(2)
        for index in self.choice[is_discrete].unique().tolist():
            yield self.alphabets[index], is_discrete & (self.choice == index)

    def moments(self, look: Look) -> tuple[Tensor, Tensor]:
        """The mean and the variance of each symbol that is discrete."""
        amplitude = self.amplitude[..., None, None]
        seen, precision = scaled(look.value, 1 / amplitude).flatten(2), (look.precision * amplitude.square()).flatten(2)
        mean, variance = torch.zeros_like(seen), torch.ones_like(precision)
        for alphabet, streams in self.by_alphabet():
            mean[streams], variance[streams] = alphabet.moments(seen[streams], precision[streams])
        return scaled(mean.view_as(look.value), amplitude), variance.view_as(look.precision) * amplitude.square()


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


def detected(equations: Equations, priors: Priors, counts: Bool[Tensor, "B U S K"]) -> tuple[SoftSymbols, Firmness]:
    """The posterior under the `priors`, and the firmness of the resource elements that `counts` marks."""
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
    mean = mean.where(discrete, soft.mean)
    return SoftSymbols(mean, covariance), _firmness(look, mean, variance, priors, counts)


def _firmness(look: Look, mean: Tensor, variance: Tensor, priors: Priors, counts: Tensor) -> Firmness:
    count = counts.sum(3).clamp(min=1)

    def by_symbol(values: Float[Tensor, "B U S K"]) -> Float[Tensor, "B U S"]:
        return (values * counts).sum(3) / count

    curvatures, snr = 1 - variance * look.precision, priors.power[..., None] * look.precision
    curvature, gaussian = by_symbol(curvatures), by_symbol(1 / (1 + snr))
    chance = (by_symbol((curvatures - curvature[..., None]).square()) / count).sqrt()
    # At a high SNR few looks lie between two points, so the curvature alone may take wrong decisions for sure ones.
    misfit = by_symbol(squared(look.value - mean) * look.precision).clamp(min=_MISFIT)
    fit, is_discrete = (_MISFIT / misfit).square(), priors.is_discrete
    return Firmness(
        likely=fit * (curvature - chance).clamp(min=0),
        sure=fit * (curvature - gaussian - _CERTAIN * chance).clamp(min=0) * is_discrete,
        clear=(1 - gaussian).square() * is_discrete,
        blur=(misfit - _MISFIT) / by_symbol(snr).clamp(min=1) * is_discrete,
    )
