"""The error of the estimate from the pilots, as a Gaussian vector that the data symbols observe.

Along the band it lies where the channel has its delays. Along the slot it is a polynomial. Its first terms are the
errors at the pilots' positions. The others vanish there: they are the motion that the pilots cannot show.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from ..._base.linalg import energy, inverse_by_entries, real_dot, squared, sum_of_products
from ..._base.records import ByChannel
from ..band import DelayBasis
from ..patterns import positions

TYPICAL = 2 * math.pi * 0.003  # rms radians a symbol, where nothing shows the motion: 90 Hz at 30 kHz
OFFSET = 0.06  # the same for a carrier offset: 270 Hz
CAUTIOUS, _FASTEST = 2 * TYPICAL, 0.4  # what the passes start from, and the most that they may find
_KURTOSIS = 1.5  # of a spectrum of Doppler shifts, as Jakes's has it
_LEAST_TERMS = 4


@dataclass(frozen=True)
class Correction(ByChannel):
    """The posterior of that error. Its N antennas are the directions in which the noise is uncorrelated.

    Attributes:
        coefficients: for each of Q terms along the slot, and J vectors along the band.
        shapes, levels: the prior variance of a coefficient is their product.
        first_levels: the levels before any data were read. They count for as much as one coefficient.
        is_capped: the noise is too roughly known for the data to raise the levels above those.
        variance: of what is left of the error, in one entry of the channel.
    """

    coefficients: Complex[Tensor, "B U N Q J"]
    shapes: Float[Tensor, "B U N Q J"]
    levels: Float[Tensor, "B U Q"]
    first_levels: Float[Tensor, "B U Q"]
    is_capped: Bool[Tensor, " B"]
    variance: Float[Tensor, "B U N symbols"]


class Evidence(NamedTuple):
    """What the data say of the coefficients, near their present values.

    Attributes:
        gradient: of the log likelihood.
        scatter: the variance of that gradient, in each symbol and for each coefficient along the band. It is Fisher's
            information, if the model holds.
        stiffness: the information if the symbols were known. A step that assumes it does not overshoot.
        sure: the part of that which sure decisions give.
        firm: the information along the streams' own channels, where a change of a channel can pass for other symbols.
    """

    gradient: Complex[Tensor, "B U N Q J"]
    scatter: Float[Tensor, "B U N symbols"]
    stiffness: Float[Tensor, "B U N symbols"]
    sure: Float[Tensor, "B U N symbols"]
    firm: Float[Tensor, "B U N symbols"]


class ErrorModel:
    """For streams that have `sent` these pilots, on the subcarriers for which they are `scheduled`."""

    def __init__(self, sent: Complex[Tensor, "U symbols K"], scheduled: Bool[Tensor, "U K"]) -> None:
        by_stream = [positions((pilots != 0).any(1).nonzero()[:, 0].cpu()) for pilots in sent]
        count = max(_LEAST_TERMS, max(map(len, by_stream)) + 1)
        self.terms = torch.stack([_polynomials(known, sent.shape[1], count) for known in by_stream]).to(sent.real)
        self._inverse_terms = torch.linalg.pinv(self.terms.double())
        self._known = torch.tensor([len(known) for known in by_stream], device=sent.device)[:, None]
        self._orders = torch.arange(count, device=sent.device)
        self.is_motion = self._orders >= self._known  # [U, Q]
        energies = squared(sent).sum((1, 2))
        self._sparseness = scheduled.sum(1) / energies  # subcarriers for each unit of the pilots' energy
        self.at_the_pilots = squared(sent).sum(2) / energies[:, None]  # weights, [U, symbols]

    def lags_of_held_streams(self) -> Float[Tensor, "U symbols"]:
        """Of each symbol behind the pilots, for streams that have them at one position; 0 for the others."""
        return self.terms[..., 1] * (self._known == 1)

    def unseen_motion(self) -> Float[Tensor, "U symbols"]:
        """The error, over the channel's power, of holding a stream that has pilots at one position."""
        return (TYPICAL * self.lags_of_held_streams()).square().clamp(max=2)

    def prior(
        self,
        first: Complex[Tensor, "B U N symbols K"],
        doubt: Float[Tensor, "B U symbols"],
        noise: Tensor,
        basis: DelayBasis,
    ) -> Correction:
        """For the `first` estimate, whose error has the variance `doubt`. The `noise` is that of each antenna."""
        powers, tones = basis.powers[:, :, None], basis.tones[..., None, None]
        from_noise = noise[:, None, :, None] * self._sparseness[:, None, None]
        misfit = powers * from_noise / (powers + from_noise)
        misfit = misfit * (tones / misfit.sum(3, keepdim=True).mean(2, keepdim=True).clamp(min=1e-30))
        shapes = torch.where(self.is_motion[:, None, :, None], powers[:, :, :, None], misfit[:, :, :, None])

        spreads = (self.terms.square() * self.at_the_pilots[..., None]).sum(1).clamp(min=1e-30)
        at_the_pilots = (doubt * self.at_the_pilots).sum(2, keepdim=True) / (spreads * self._known)
        sample = first[..., :: math.ceil(first.shape[4] / 64)]
        speed = squared(sample.diff(dim=3)).mean((2, 3, 4)) / squared(sample).mean((2, 3, 4)).clamp(min=1e-30)
        motion = self._motion(speed.clamp(min=CAUTIOUS**2)[..., None])
        levels = torch.where(self.is_motion, motion, at_the_pilots).clamp(min=1e-20)
        variance = (shapes.sum(4) * levels[:, :, None]) @ self.terms.square().mT / tones
        return Correction(
            torch.zeros_like(shapes, dtype=first.dtype),
            shapes,
            levels,
            levels,
            torch.zeros_like(noise[:, 0], dtype=torch.bool),
            variance,
        )

    def _motion(self, speed: Float[Tensor, "B U 1"]) -> Float[Tensor, "B U Q"]:
        """The mean square of each derivative of a channel that turns by √`speed` radians a symbol."""
        return speed.clamp(max=_FASTEST**2) ** self._orders * _KURTOSIS ** (self._orders - self._known)

    def updated(self, old: Correction, evidence: Evidence, basis: DelayBasis) -> Correction:
        """After MacKay's step on the levels, and Newton's on the coefficients."""
        # Scores scatter little while the error is overstated, which would keep it so. Sure symbols tell all the same.
        scatter, known = evidence.scatter.maximum(evidence.sure), evidence.stiffness
        # More scatter than known symbols would leave is no information, but noise that was understated.
        by_symbol = scatter.minimum(known.square() / scatter.clamp(min=1e-30))
        information = self._between_terms(by_symbol)
        stiffness = self._between_terms((scatter.minimum(known) + known) / 2)
        drive = evidence.gradient + _times(stiffness[..., None], old.coefficients)

        def posterior(levels: Tensor) -> tuple[Tensor, Tensor]:
            prior = old.shapes * levels[:, :, None, :, None]
            return _times(_covariance(prior, stiffness), drive), _covariance(prior, information)

        levels = self._levels(old, *posterior(old.levels))
        mean, covariance = posterior(levels)
        in_the_span = _covariance(
            old.shapes * levels[:, :, None, :, None], self._between_terms(evidence.firm.minimum(by_symbol))
        )
        _, streams, antennas, _ = scatter.shape
        covariance = covariance.sum(5).lerp(in_the_span.sum(5), min(1, streams / antennas))
        within = torch.einsum("usq,bunqr,usr->buns", self.terms, covariance.to(levels), self.terms)
        beyond = ((levels * self.is_motion)[:, :, None] @ self.terms.square().mT) * basis.left_out[..., None, None]
        variance = (within.clamp(min=0) + beyond) / basis.tones[..., None, None]
        return replace(old, coefficients=mean.to(old.coefficients), levels=levels, variance=variance)

    def fitted(self, channel: Complex[Tensor, "B U N symbols K"]) -> Complex[Tensor, "B U N Q K"]:
        """The terms that come nearest to a `channel`."""
        return self._inverse_terms[:, None].to(channel) @ channel

    def share_along(self, values: Complex[Tensor, "B U N Q J"], others: Tensor) -> tuple[Tensor, Tensor]:
        """The real multiple of the `others` that comes nearest to `values` at the pilots, and their energy."""
        at_the_pilots = (self.terms * self.at_the_pilots.sqrt()[..., None])[:, None].to(values)
        values, others = ((at_the_pilots @ terms).flatten(2) for terms in (values, others))
        size = energy(others).clamp(min=1e-30)
        return real_dot(others, values) / size, size

    def _between_terms(self, by_symbol: Float[Tensor, "B U N symbols"]) -> Float[Tensor, "B U N Q Q"]:
        terms = self.terms.double()[:, None]
        return (terms.mT * by_symbol[:, :, :, None]) @ terms

    def _levels(self, old: Correction, mean: Tensor, covariance: Tensor) -> Float[Tensor, "B U Q"]:
        """One speed sets those of all the motion's terms: alone, the higher ones would fit noise near the pilots."""
        shapes = old.shapes.double().clamp(min=1e-30)
        left = covariance.diagonal(dim1=3, dim2=4).mT / (shapes * old.levels[:, :, None, :, None])
        determined = ((1 - left).clamp(min=0) * (old.shapes > 0)).sum((2, 4))
        found = (squared(mean) / shapes).sum((2, 4))
        levels = ((found + old.first_levels) / (determined + 1)).to(old.levels)
        levels = torch.where(old.is_capped[:, None, None], levels.minimum(old.first_levels), levels)
        speed = (levels * (self._orders == self._known)).sum(2, keepdim=True) ** (1 / self._known)
        return torch.where(self.is_motion, self._motion(speed), levels)


def _polynomials(known: list[float], symbols: int, count: int) -> Float[Tensor, "symbols Q"]:
    """Newton's basis through the `known` positions, scaled so that its coefficients are about the derivatives."""
    times = torch.arange(symbols, dtype=torch.float64, device="cpu")
    terms = [(times - sum(known) / len(known)) ** order for order in range(len(known))]
    vanishing = math.prod((times - position for position in known), start=torch.ones_like(times))
    terms += [vanishing * (times - times.mean()) ** order for order in range(count - len(known))]
    return torch.stack([term / math.factorial(order) for order, term in enumerate(terms)], dim=1)


def _covariance(
    prior: Float[Tensor, "B U N Q J"], information: Float[Tensor, "B U N Q Q"]
) -> Float[Tensor, "B U N Q Q J"]:
    roots = prior.double().sqrt()
    outer = roots[:, :, :, :, None] * roots[:, :, :, None]
    loaded = outer * information[..., None]
    loaded.diagonal(dim1=3, dim2=4).add_(1)
    return outer * inverse_by_entries(loaded.flatten(0, 2)).view_as(loaded)


def _times(matrices: Float[Tensor, "B U N Q Q #J"], vectors: Complex[Tensor, "B U N Q J"]) -> Tensor:
    return sum_of_products(matrices.to(torch.complex128), vectors.to(torch.complex128)[:, :, :, None], 4)
