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
from .error_model import OFFSET, Correction, ErrorModel, Evidence
from .symbols import Equations, Firmness, Priors, SoftSymbols, detected

_PASSES = 24
_REVIEWS = (0, 1, 3, 7)  # the passes that ask anew which constellation each stream has
_SETTLED = 0.03  # of its variance: a pass that changes each stream's estimate by less is the last
_MOMENTUM, _ALIGNED = 0.8, 0.5  # a step that correlates so well with the last takes that much of it along
_AHEAD = 4  # times such a step's square is still to come, and counts as error
_UNRESOLVED = 0.01  # a firmness below this shows no constellation
_OUTLINE = 1  # symbols that are not resolved still fill a square, which tells as much as known ones at this SNR
_HIDDEN = 2  # times the blur counts as error, since looks that fall anywhere still lie near some point
_STRAY = 5  # times a symbol's typical residual: more is a wrong decision; less would also slow the mending of edges
_LEAST_TRUST = 1e-3


@dataclass(frozen=True)
class Decoding(ByChannel):
    """The slots that are being read, on the S symbols that carry data, and along the directions of the noise.

    The estimate of a channel is the `first` one, turned at its rate, plus the correction.

    Attributes:
        least_noise, noise: as the pilots show it, and as the data do.
        counts: the resource elements on which each stream sends data. Where it is silent, `first` is zero.
        itself: the first estimate, in the coefficients of the correction.
        rates: in radians a symbol.
        step, stride: the latest change of the coefficients, and the share of a whole step that is taken.
        moved: by how much the latest pass has changed each stream's estimate, in the mean square.
        sure, blur: of its latest `Firmness`.
    """

    rows: Int[Tensor, " B"]
    y: Complex[Tensor, "B N S K"]
    least_noise: Float[Tensor, "B N"]
    noise: Float[Tensor, "B N"]
    first: Complex[Tensor, "B U N S K"]
    counts: Bool[Tensor, "B U S K"]
    itself: Complex[Tensor, "B U N Q J"]
    basis: DelayBasis
    correction: Correction
    rates: Float[Tensor, "B U"]
    step: Complex[Tensor, "B U N Q J"]
    stride: Float[Tensor, " B"]
    moved: Float[Tensor, "B U"]
    sure: Float[Tensor, "B U S"]
    blur: Float[Tensor, "B U S"]
    priors: Priors | None = None

    @classmethod
    def of(
        cls,
        y: Tensor,
        noise: Tensor,
        first: Tensor,
        counts: Tensor,
        itself: Tensor,
        basis: DelayBasis,
        prior: Correction,
    ) -> "Decoding":
        """Before the first pass."""
        rows, zeros = torch.arange(len(y), device=y.device), noise.new_zeros(first.shape[:2])
        unread = noise.new_zeros(counts.shape[:3])
        still = zeros, prior.coefficients, noise.new_ones(len(y)), zeros, unread, unread
        return cls(rows, y, noise, noise, first, counts, itself, basis, prior, *still)

    def weights(self, symbols: Int[Tensor, " S"]) -> Float[Tensor, "B N S"]:
        """1 over the noise, with the estimates' own error counted in."""
        doubt = self.correction.variance[..., symbols]
        if self.priors is not None:
            doubt = doubt * self.priors.power[:, :, None]
        return 1 / (self.noise[..., None] + doubt.sum(1))


@dataclass(frozen=True)
class Reading(ByChannel):
    """What the data say, once the passes have settled.

    Attributes:
        unseen: the error that the correction does not know of, as a share of the channel's power.
        firmness: how surely the symbols beside the pilots were decided.
    """

    correction: Correction
    rates: Float[Tensor, "B U"]
    unseen: Float[Tensor, "B U symbols"]
    firmness: Float[Tensor, "B U"]


class Passes:
    """For a grid on which these `symbols` carry data, of which some are `nearest` to the pilots."""

    def __init__(self, band: Band, model: ErrorModel, symbols: Int[Tensor, " S"], nearest: Int[Tensor, " few"]) -> None:
        self._band, self._model, self._symbols, self._nearest = band, model, symbols, nearest
        self._lags = model.lags_of_held_streams()
        self._may_turn = bool(self._lags.any())

    def settled(self, slots: Decoding, alphabets: Sequence[Alphabet | None]) -> Reading:
        """Each slot is read until its estimate stands still."""
        count, readings, channel = len(slots.rows), [], self._channel(slots)
        for number in range(_PASSES):
            slots = self._rescaled(self._after_pass(slots, channel, alphabets, reviews=number in _REVIEWS))
            moves = (slots.moved > _SETTLED * slots.correction.variance.mean((2, 3))).any(1) & (number + 1 < _PASSES)
            going_on, done = moves.nonzero()[:, 0], (~moves).nonzero()[:, 0]
            if len(done) > 0:
                readings.append((slots.rows[done], self._reading(rows_of(slots, done), alphabets)))
                if len(going_on) == 0:
                    break
                slots = rows_of(slots, going_on)
            channel = self._channel(slots)
        return joined(readings, count)

    def _channel(self, slots: Decoding) -> Complex[Tensor, "B U N S K"]:
        channel = slots.first * self.turns(slots.rates, self._symbols) if self._may_turn else slots.first
        if slots.priors is None:
            return channel
        return channel + self.on_the_grid(slots.correction.coefficients, slots.basis, self._symbols)

    def channel(self, slots: Decoding, reading: Reading) -> Complex[Tensor, "B U N S K"]:
        """The estimate after a `reading`."""
        turned = slots.first * self.turns(reading.rates, self._symbols)
        return turned + self.on_the_grid(reading.correction.coefficients, slots.basis, self._symbols)

    def _reading(self, slots: Decoding, alphabets: Sequence[Alphabet | None]) -> Reading:
        assert slots.priors is not None
        rates, unseen = slots.rates, torch.zeros_like(slots.correction.variance[:, :, 0])
        # Beside the pilots the channel is known, so the blur there is that of a neighbour's signal.
        blur = (slots.blur - slots.blur[:, :, self._nearest].mean(2, keepdim=True)).clamp(min=0)
        unseen = unseen.index_add(2, self._symbols, _HIDDEN * blur)
        if self._may_turn:
            equations = Equations.of(sampled(slots.y), sampled(self._channel(slots)), slots.weights(self._symbols))
            sample = Sample(equations, sampled(slots.counts), alphabets, slots.priors)
            rates, variance = sample.turn(slots.priors, rates, self._lags[:, self._symbols])
            unseen = unseen + variance[..., None] * self._lags.square()
        return Reading(slots.correction, rates, unseen, slots.sure[:, :, self._nearest].mean(2))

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

    def _after_pass(
        self, slots: Decoding, channel: Tensor, alphabets: Sequence[Alphabet | None], reviews: bool
    ) -> Decoding:
        weights, priors = slots.weights(self._symbols), slots.priors
        equations = Equations.of(slots.y, channel, weights)
        if reviews or priors is None:
            some = Equations(sampled(equations.gram), sampled(equations.matched))
            priors = Sample(some, sampled(slots.counts), alphabets, priors).priors()
        soft, firmness = detected(equations, priors, slots.counts)
        # Decisions that merely follow a wrong channel would hold it where it is, so each OFDM symbol counts as far as
        # it is as firm as the stream's firmest.
        trust = ((firmness.likely + _UNRESOLVED) / (firmness.likely.amax(2, keepdim=True) + _UNRESOLVED)).square()
        trust = trust.clamp(min=_LEAST_TRUST) * priors.is_random
        evidence = self._evidence(slots, channel, weights, soft, trust, firmness)
        slots = self._stepped(replace(slots, priors=priors, sure=firmness.sure, blur=firmness.blur), evidence)
        return self._turned(slots, equations, soft, trust * priors.is_discrete) if self._may_turn else slots

    def _evidence(
        self, slots: Decoding, channel: Tensor, weights: Tensor, soft: SoftSymbols, trust: Tensor, firmness: Firmness
    ) -> Evidence:
        residual = slots.y - sum_of_products(channel, soft.mean[:, :, None], 1)
        score = residual[:, None] * soft.mean.conj_physical()[:, :, None]
        for stream in range(score.shape[1]):
            score.addcmul_(channel[:, stream, None], soft.covariance[:, stream, :, None], value=-1)
        heeded = slots.counts * _heed((squared(residual) * weights[..., None]).mean(1), slots.counts.any(1))[:, None]
        score, tones = scaled(score, heeded[:, :, None]), slots.basis.tones[..., None, None]
        trusted = weights[:, None] * trust[:, :, None]
        by_term = _real_product(self._model.terms[:, None, self._symbols].mT * trusted[:, :, :, None], score)
        gradient = self._band.analysed(slots.basis, by_term.flatten(2, 3)).unflatten(2, by_term.shape[2:4])

        score_power = torch.linalg.vector_norm(torch.view_as_real(score).flatten(4), dim=4).square() / tones
        stiffness = ((squared(soft.mean) + soft.variance) * slots.counts).sum(3)[:, :, None] * trusted / tones
        power = slots.basis.powers.sum(2)[..., None, None].clamp(min=1e-20) * channel.shape[2] / tones
        sure = stiffness * firmness.sure[:, :, None]
        firm = sure + _OUTLINE * firmness.clear[:, :, None] / power
        by_symbol = (score_power * weights[:, None] * trusted, stiffness, sure, firm)
        nothing = torch.zeros_like(slots.correction.variance)
        return Evidence(gradient, *(nothing.index_copy(3, self._symbols, values) for values in by_symbol))

    def _stepped(self, slots: Decoding, evidence: Evidence) -> Decoding:
        """The step treats the streams as apart. With few symbols they are not, and an overshoot turns back.

        Where symbols are in doubt it falls far short instead, and successive steps point the same way.
        """
        old = slots.correction
        new = self._model.updated(old, evidence, slots.basis)
        step = new.coefficients - old.coefficients
        now, before = (self._over_the_slot(values).flatten(2) for values in (step, slots.step))
        overlap, sizes = real_dot(now, before), energy(before)
        stride = torch.where(overlap.sum(1) < -0.5 * sizes.sum(1), slots.stride / 2, (1.3 * slots.stride).clamp(max=1))
        momentum = _MOMENTUM * (overlap > _ALIGNED * (sizes * energy(now)).sqrt())
        step = scaled(step, per_channel(stride, step)) + scaled(slots.step, momentum[..., None, None, None])
        moved = energy(self._over_the_slot(step)) / slots.basis.tones[..., None, None]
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
        score = 2 * pull.imag * slots.counts
        gains = equations.gram.diagonal(dim1=1, dim2=2).movedim(-1, 1).real
        if_known, squares = 2 * (gains * squared(soft.mean) * slots.counts).sum(3), lags * self._lags[:, self._symbols]
        known = (if_known * squares).sum(2)
        # The scores' scatter is the information only if the noise is as assumed. Sure symbols give all of theirs.
        information = (score.square().sum(3).maximum(if_known * slots.sure) * squares).sum(2) + OFFSET**-2
        gradient = (score.sum(3) * lags).sum(2) - slots.rates * OFFSET**-2
        step = gradient / information * (1 - 2 * information / known.clamp(min=1e-30)).clamp(min=0)
        power = energy(slots.itself[:, :, :, 0]).mean(2) / slots.basis.tones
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
        is_scaled = priors.is_scaled | (~priors.is_stated & (share.abs() > 3 * nmse + 4 * (nmse / coefficients).sqrt()))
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


def _heed(misfit: Float[Tensor, "B S K"], counts: Bool[Tensor, "B S K"]) -> Float[Tensor, "B S K"]:
    """Huber's weights for the residual over the noise. At a high SNR a few wrong symbols would outweigh the rest."""
    typical = misfit.where(counts, torch.nan).nanmedian(2, keepdim=True).values.nan_to_num(1).clamp(min=1)
    return (_STRAY * typical / misfit).clamp(max=1)


def _real_product(matrix: Float[Tensor, "... rows S"], values: Complex[Tensor, "... S K"]) -> Tensor:
    return torch.view_as_complex((matrix @ torch.view_as_real(values).flatten(-2)).unflatten(-1, (-1, 2)))
