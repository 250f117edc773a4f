"""Soft symbols, by expectation propagation over the streams. Its cost grows as their cube.

Tensors have the resource elements last, [..., S, K], since many small matrices are fastest handled entry by entry.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from ..base.linalg import inverse_by_entries, scaled, squared, sum_of_products
from ..base.records import ByChannel
from .alphabets import (
    FOUND_BITS,
    Alphabet,
    likelihood_on_levels,
    moments_on_levels,
    moments_on_points,
    qam_levels,
)

_SURE = 1e-3  # the least variance of a symbol, as a share of what y alone leaves
_SAMPLED = 96  # subcarriers of each symbol are read to tell the constellations apart
_CHANCE = 4  # deviations
_BENEFIT = 3  # of log likelihood: less for or against a constellation may be chance
_FULL = 0.25  # of the stream's power: an OFDM symbol with less is not filled with its data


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
        is_discrete: the OFDM symbols that hold that constellation. The others count as Gaussian.
        power: of the symbols in each OFDM symbol.
    """

    alphabets: Sequence[Alphabet]
    bits: Int[Tensor, "B U"]
    amplitude: Float[Tensor, "B U"]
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

    def sampled(self) -> "Equations":
        """On a few subcarriers across the band."""
        return Equations(_sampled(self.gram), _sampled(self.matched))

    def solved(self, precision: Float[Tensor, "B U S #K"], pull: Tensor | float = 0) -> tuple[SoftSymbols, Look]:
        """Under Gaussian priors of this `precision`, with the mean `pull` / `precision`."""
        loaded = self.gram.clone()
        loaded.real.diagonal(dim1=1, dim2=2).add_(precision.movedim(1, -1))
        covariance = inverse_by_entries(loaded)
        soft = SoftSymbols(sum_of_products(covariance, (self.matched + pull)[:, None], 2), covariance)
        total = 1 / soft.variance.clamp(min=1e-20)
        from_y = (total - precision).maximum(1e-5 * precision)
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


def believed(
    equations: Equations, carries_data: Bool[Tensor, "S K"], alphabets: Sequence[Alphabet], before: Priors | None
) -> Priors:
    """Each stream's constellation and power, and which OFDM symbols hold it, from a sample of the subcarriers."""
    equations, weights = equations.sampled(), _sampled(carries_data).to(equations.gram.real)
    power = equations.matched.real.new_ones(equations.matched.shape[:3]) if before is None else before.power
    for _ in range(2):
        look = equations.solved((1 / power)[..., None])[1]
        power, certainty = _power_by_symbol(look, weights, power)
    amplitude = _amplitude(power, certainty, alphabets) if before is None else before.amplitude
    expected = amplitude.square()[..., None]
    is_stated = torch.tensor([alphabet.is_stated for alphabet in alphabets], device=power.device)
    is_spread = is_stated[:, None] | _is_spread(look, weights, power)
    is_full = is_spread & (power > _FULL * expected - _CHANCE * certainty.rsqrt())

    # Symbols far from the pilots show no constellation yet, and must not outvote those that do.
    orders, gaussian = _orders(alphabets), _gaussian_likelihood(look, power)
    gains = torch.stack([((_qam_likelihood(look, amplitude, bits) - gaussian) * weights).sum(3) for bits in orders])
    totals = (gains.clamp(min=-_BENEFIT) * is_full).sum(3) + _stated_orders(alphabets, gains)
    choice = totals.argmax(0)
    shown = (gains.take_along_dim(choice[None, ..., None], 0)[0].clamp(min=0) * is_full).sum(2)
    is_discrete = is_full & (is_stated | (shown > _BENEFIT))[..., None]
    bits = torch.tensor(orders, device=power.device)[choice]
    return Priors(alphabets, bits, amplitude, is_discrete, torch.where(is_discrete, expected, power))


def _sampled(values: Tensor) -> Tensor:
    """On a few subcarriers across the band. The step is odd, so that it does not keep to one comb."""
    return values[..., :: math.ceil(values.shape[-1] / _SAMPLED) | 1]


def _orders(alphabets: Sequence[Alphabet]) -> list[int]:
    """The QAM orders that any stream may have."""
    possible = ((alphabet.bits or 2,) if alphabet.is_stated else FOUND_BITS for alphabet in alphabets)
    return sorted({bits for orders in possible for bits in orders})


def _stated_orders(alphabets: Sequence[Alphabet], like: Tensor) -> Float[Tensor, "order 1 U"]:
    """−inf for each order that a stream is known not to have."""
    allowed = [[alphabet.bits in (None, bits) for alphabet in alphabets] for bits in _orders(alphabets)]
    return like.new_tensor(allowed).log()[:, None]


def _power_by_symbol(look: Look, weights: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
    """The power of each stream in each OFDM symbol, and 1 over the variance of that estimate."""
    noise = 1 / look.precision
    trust = weights / (guess[..., None] + noise).square()
    certainty = trust.sum(3).clamp(min=1e-30)
    power = (trust * (squared(look.value) - noise)).sum(3) / certainty
    return power.clamp(1e-4, 1e6), certainty


def _amplitude(power: Tensor, certainty: Tensor, alphabets: Sequence[Alphabet]) -> Float[Tensor, "B U"]:
    """That of the symbols which carry the most; 1, as Sionna has it, unless they clearly differ."""
    counts = certainty * power.square() * (power > 0.2 * power.amax(2, keepdim=True))
    mean = (counts * power).sum(2) / counts.sum(2)
    is_other = mean.log().abs() > _CHANCE * counts.sum(2).rsqrt() + 0.2
    amplitude = torch.where(is_other, mean.sqrt(), 1)
    for stream, alphabet in enumerate(alphabets):
        if alphabet.is_stated:
            amplitude[:, stream] = 1 if alphabet.points is None else alphabet.points.abs().square().mean().sqrt()
    return amplitude


def _gaussian_likelihood(look: Look, power: Float[Tensor, "B U S"]) -> Float[Tensor, "B U S K"]:
    spread = 1 + power[..., None] * look.precision
    return -spread.log() - squared(look.value) * look.precision / spread


def _qam_likelihood(look: Look, amplitude: Tensor, bits: int) -> Float[Tensor, "B U S K"]:
    levels = qam_levels(torch.tensor(bits, device=amplitude.device), bits, amplitude.dtype) * amplitude[..., None]
    parts = (
        likelihood_on_levels(part.flatten(2), look.precision.flatten(2), levels)
        for part in (look.value.real, look.value.imag)
    )
    return (next(parts) + next(parts)).view_as(look.precision)


def _is_spread(look: Look, weights: Tensor, power: Tensor) -> Bool[Tensor, "B U S"]:
    """Whether the symbols lie all around zero. A constant would pass for one point of some QAM, turned a little."""
    trust = weights / (power[..., None] + 1 / look.precision)
    total = trust.sum(3).clamp(min=1e-30)
    means = ((trust * values).sum(3) / total for values in (look.value, look.value.square() * power.rsqrt()[..., None]))
    return torch.stack([squared(mean) < 0.1 * power + _CHANCE**2 / total for mean in means]).all(0)
