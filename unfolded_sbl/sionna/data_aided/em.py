"""Expectation maximisation over the data symbols.

Each pass finds soft symbols, with the estimate's own error counted as noise, so symbols near the pilots are trusted
first. It then takes a step on the error of the estimate, and learns how fast each stream's channel moves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from ..._base.linalg import energy, real_dot, scaled, squared, sum_of_products
from ..._base.records import ByChannel, joined, per_channel, rows_of
from ..band import Band, DelayBasis
from .alphabets import Alphabet
from .constellations import Sample, sampled
from .error_model import Correction, ErrorModel, Evidence
from .symbols import Equations, Priors, SoftSymbols, detected

_PASSES = 24
_REVIEWS = (0, 1, 3, 7)  # the passes that ask anew which constellation each stream has
_SETTLED = 0.03  # of its variance: a pass that changes each stream's estimate by less is the last
_MOMENTUM, _ALIGNED = 0.8, 0.5  # a step that correlates so well with the last takes that much of it along
_AHEAD = 4  # times such a step's square is still to come, and counts as error
_UNRESOLVED = 0.01  # a firmness below this shows no constellation
_LEAST_TRUST = 1e-3
_OFFSET = 0.06  # rms radians a symbol of a carrier offset: 270 Hz at 30 kHz


@dataclass(frozen=True)
class Decoding(ByChannel):
    """The slots that are being read, on the S symbols that carry data, and along the directions of the noise.

    The estimate of a channel is the `first` one, turned at its rate, plus the correction.

    Attributes:
        least_noise, noise: as the pilots show it, and as the data do.
        itself: the first estimate, in the coefficients of the correction.
        rates: in radians a symbol.
        step, stride: the latest change of the coefficients, and the share of a whole step that is taken.
        moved: by how much the latest pass has changed each stream's estimate, in the mean square.
    """

    rows: Int[Tensor, " B"]
    y: Complex[Tensor, "B N S K"]
    least_noise: Float[Tensor, "B N"]
    noise: Float[Tensor, "B N"]
    first: Complex[Tensor, "B U N S K"]
    itself: Complex[Tensor, "B U N Q J"]
    basis: DelayBasis
    correction: Correction
    rates: Float[Tensor, "B U"]
    step: Complex[Tensor, "B U N Q J"]
    stride: Float[Tensor, " B"]
    moved: Float[Tensor, "B U"]
    priors: Priors | None = None

    @classmethod
    def of(
        cls, y: Tensor, noise: Tensor, first: Tensor, itself: Tensor, basis: DelayBasis, prior: Correction
    ) -> "Decoding":
        """Before the first pass."""
        rows, zeros = torch.arange(len(y), device=y.device), noise.new_zeros(first.shape[:2])
        return cls(
            rows, y, noise, noise, first, itself, basis, prior, zeros, prior.coefficients, noise.new_ones(len(y)), zeros
        )

    def weights(self, symbols: Int[Tensor, " S"]) -> Float[Tensor, "B N S"]:
        """1 over the noise, with the estimates' own error counted in."""
        doubt = self.correction.variance[..., symbols]
        if self.priors is not None:
            doubt = doubt * self.priors.power[:, :, None]
        return 1 / (self.noise[..., None] + doubt.sum(1))


class Passes:
    """For a grid on which these `symbols` carry data, on the resource elements that `carries_data` marks."""

    def __init__(
        self,
        band: Band,
        model: ErrorModel,
        symbols: Int[Tensor, " S"],
        carries_data: Bool[Tensor, "S K"],
    ) -> None:
        self._band, self._model = band, model
        self._symbols, self._carries_data = symbols, carries_data
        self._has_gaps = not carries_data.all()
        self._lags = model.lags_of_held_streams()
        self._may_turn = bool(self._lags.any())

    def settled(self, slots: Decoding, alphabets: Sequence[Alphabet]) -> tuple[Correction, Float[Tensor, "B U"]]:
        """The correction and the rates, once each slot's estimate stands still."""
        count, corrections, rates = len(slots.rows), [], []
        for number in range(_PASSES):
            channel = slots.first * self.turns(slots.rates, self._symbols) if self._may_turn else slots.first
            if number > 0:
                channel = channel + self.on_the_grid(slots.correction.coefficients, slots.basis, self._symbols)
            slots = self._rescaled(self._after_pass(slots, channel, alphabets, reviews=number in _REVIEWS))
            corrections.append((slots.rows, slots.correction))
            rates.append((slots.rows, slots.rates))
            going_on = (slots.moved > _SETTLED * slots.correction.variance.mean((2, 3))).any(1).nonzero()[:, 0]
            if len(going_on) == 0:
                break
            slots = slots if len(going_on) == len(slots.rows) else rows_of(slots, going_on)
        return joined(corrections, count), joined(rates, count)

    def turns(self, rates: Float[Tensor, "B U"], symbols: Tensor | slice) -> Complex[Tensor, "B U 1 S 1"]:
        """What the first estimate is multiplied by."""
        phases = (rates[..., None] * self._lags[:, symbols])[:, :, None, :, None]
        return torch.polar(torch.ones_like(phases), phases)

    def on_the_grid(
        self, coefficients: Tensor, basis: DelayBasis, symbols: Tensor | slice
    ) -> Complex[Tensor, "B U N S K"]:
        """The correction that has these `coefficients`."""
        by_term = self._band.synthesised(basis, coefficients.flatten(2, 3)).unflatten(2, coefficients.shape[2:4])
        return _real_product(self._model.terms[:, None, symbols], by_term)

    def _after_pass(self, slots: Decoding, channel: Tensor, alphabets: Sequence[Alphabet], reviews: bool) -> Decoding:
        weights, priors = slots.weights(self._symbols), slots.priors
        equations = Equations.of(slots.y, channel, weights)
        if reviews or priors is None:
            some = Equations(sampled(equations.gram), sampled(equations.matched))
            priors = Sample(some, sampled(self._carries_data), alphabets, priors).priors()
        soft, firmness = detected(equations, priors)
        firmness = self._beyond_chance(firmness)
        # Decisions that merely follow a wrong channel would hold it where it is, so each OFDM symbol counts as far as
        # it is as firm as the stream's firmest.
        trust = ((firmness + _UNRESOLVED) / (firmness.amax(2, keepdim=True) + _UNRESOLVED)).square()
        trust = trust.clamp(min=_LEAST_TRUST) * priors.is_random
        evidence = self._evidence(slots, channel, weights, soft, trust, firmness)
        slots = self._stepped(replace(slots, priors=priors), evidence)
        return self._turned(slots, equations, soft, trust * priors.is_discrete) if self._may_turn else slots

    def _beyond_chance(self, firmness: Float[Tensor, "B U S K"]) -> Float[Tensor, "B U S"]:
        """The mean of each OFDM symbol, less its standard error."""
        count = self._carries_data.sum(1)
        mean = (firmness * self._carries_data).sum(3) / count
        chance = ((firmness - mean[..., None]).square() * self._carries_data).sum(3).sqrt() / count
        return (mean - chance).clamp(min=0)

    def _evidence(
        self, slots: Decoding, channel: Tensor, weights: Tensor, soft: SoftSymbols, trust: Tensor, firmness: Tensor
    ) -> Evidence:
        residual = slots.y - sum_of_products(channel, soft.mean[:, :, None], 1)
        score = residual[:, None] * soft.mean.conj_physical()[:, :, None]
        for stream in range(score.shape[1]):
            score.addcmul_(channel[:, stream, None], soft.covariance[:, stream, :, None], value=-1)
        if self._has_gaps:
            score = scaled(score, self._carries_data)
        trusted = weights[:, None] * trust[:, :, None]
        by_term = _real_product(self._model.terms[:, None, self._symbols].mT * trusted[:, :, :, None], score)
        gradient = self._band.analysed(slots.basis, by_term.flatten(2, 3)).unflatten(2, by_term.shape[2:4])

        score_power = torch.linalg.vector_norm(torch.view_as_real(score).flatten(4), dim=4).square() / score.shape[4]
        stiffness = ((squared(soft.mean) + soft.variance) * self._carries_data).mean(3)[:, :, None] * trusted
        by_symbol = (score_power * weights[:, None] * trusted, stiffness, stiffness * firmness[:, :, None])
        nothing = torch.zeros_like(slots.correction.variance)
        return Evidence(gradient, *(nothing.index_copy(3, self._symbols, values) for values in by_symbol))

    def _stepped(self, slots: Decoding, evidence: Evidence) -> Decoding:
        """The step treats the streams as apart. With few symbols they are not, and an overshoot turns back.

        Where symbols are in doubt it falls far short instead, and successive steps point the same way.
        """
        old = slots.correction
        new = self._model.updated(old, evidence, slots.basis.left_out)
        step = new.coefficients - old.coefficients
        now, before = (self._over_the_slot(values).flatten(2) for values in (step, slots.step))
        overlap, sizes = real_dot(now, before), energy(before)
        stride = torch.where(overlap.sum(1) < -0.5 * sizes.sum(1), slots.stride / 2, (1.3 * slots.stride).clamp(max=1))
        momentum = _MOMENTUM * (overlap > _ALIGNED * (sizes * energy(now)).sqrt())
        step = scaled(step, per_channel(stride, step)) + scaled(slots.step, momentum[..., None, None, None])
        moved = energy(self._over_the_slot(step)) / slots.y.shape[3]
        unsettled = _AHEAD * moved * (momentum > 0)[..., None, None]
        noise = slots.noise * evidence.scatter.sum((1, 3)) / evidence.stiffness.sum((1, 3)).clamp(min=1e-30)
        return replace(
            slots,
            noise=noise.maximum(slots.least_noise),
            correction=replace(new, coefficients=old.coefficients + step, variance=new.variance + unsettled),
            step=step,
            stride=stride,
            moved=moved.mean((2, 3)),
        )

    def _over_the_slot(self, coefficients: Complex[Tensor, "B U N Q J"]) -> Complex[Tensor, "B U N symbols J"]:
        return _real_product(self._model.terms[:, None], coefficients)

    def _turned(
        self, slots: Decoding, equations: Equations, soft: SoftSymbols, trust: Float[Tensor, "B U S"]
    ) -> Decoding:
        """Fisher's scoring step on the rates, as far as the step on the coefficients has not made it.

        That step assumes known symbols. Unresolved ones still show their common turn, by the corners of their square,
        but so faintly that it would take hundreds of passes.
        """
        lags = self._lags[:, self._symbols] * trust
        moments = soft.covariance + soft.mean[:, :, None] * soft.mean.conj_physical()[:, None]  # E[x xᴴ]
        pull = soft.mean.conj_physical() * equations.matched - sum_of_products(
            equations.gram, moments.transpose(1, 2), 2
        )
        score = 2 * pull.imag * self._carries_data
        gains = equations.gram.diagonal(dim1=1, dim2=2).movedim(-1, 1).real
        known = (
            2 * (gains * squared(soft.mean) * self._carries_data).sum(3) * lags * self._lags[:, self._symbols]
        ).sum(2)
        information = (score.square().sum(3) * lags * self._lags[:, self._symbols]).sum(2) + _OFFSET**-2
        gradient = (score.sum(3) * lags).sum(2) - slots.rates * _OFFSET**-2
        step = gradient / information * (1 - 2 * information / known.clamp(min=1e-30)).clamp(min=0)
        power = energy(slots.itself[:, :, :, 0]).mean(2) / slots.y.shape[3]
        moved = slots.moved + power * step.square() * self._lags.square().mean(1)
        return replace(slots, rates=slots.rates + step, moved=moved)

    def _rescaled(self, slots: Decoding) -> Decoding:
        """Data of another power pass for a gain of the channel. The pilots know that gain, so it goes to the data."""
        priors, correction = slots.priors, slots.correction
        assert priors is not None
        share, size = self._model.share_along(correction.coefficients, slots.itself)
        # The pilots' estimate is shrunk by its NMSE, and chance spreads its error over all the coefficients.
        nmse = correction.first_levels[..., 0] * correction.shapes[:, :, :, 0].sum((2, 3)) / size
        coefficients = slots.itself.shape[2] * slots.basis.dimensions
        may_scale = torch.tensor([not alphabet.is_stated for alphabet in priors.alphabets], device=size.device)
        is_scaled = priors.is_scaled | (may_scale & (share.abs() > 3 * nmse + 4 * (nmse / coefficients).sqrt()))
        gain = 1 + (share * is_scaled).clamp(-0.5, 1)
        rest = scaled(
            correction.coefficients - scaled(slots.itself, (gain - 1)[..., None, None, None]),
            (1 / gain)[..., None, None, None],
        )
        priors = replace(
            priors,
            amplitude=priors.amplitude * gain,
            is_scaled=is_scaled,
            power=priors.power * gain.square()[..., None],
        )
        return replace(slots, correction=replace(correction, coefficients=rest), priors=priors)


def _real_product(matrix: Float[Tensor, "... rows S"], values: Complex[Tensor, "... S K"]) -> Tensor:
    return torch.view_as_complex((matrix @ torch.view_as_real(values).flatten(-2)).unflatten(-1, (-1, 2)))
