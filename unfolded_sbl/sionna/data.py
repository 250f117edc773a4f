"""The data symbols as uncertain pilots: expectation maximisation, from the estimate that the pilots gave.

Each pass finds soft symbols, with the estimate's own error counted as noise, so symbols near the pilots are trusted
first. It then takes a step on the error of the estimate, and learns how fast each stream's channel moves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from ..base.linalg import scaled, squared, sum_of_products
from ..base.records import ByChannel, joined, per_channel, rows_of
from ..problem.noise import Spectrum
from .alphabets import Alphabet
from .band import Band, DelayBasis
from .correction import Correction, ErrorModel, Evidence
from .fitting import Channels
from .symbols import Equations, Priors, SoftSymbols, believed, detected

_PASSES = 16
_REVIEWS = (0, 1, 3, 7)  # the passes that ask anew which constellation each stream has
_SETTLED = 0.05  # of its variance: a pass that changes each stream's estimate by less is the last
_UNRESOLVED = 0.01  # a firmness below this shows no constellation
_LEAST_TRUST = 1e-3
_CHUNK = 2**18  # entries of the channels: more leave a CPU's cache


class _Noise(NamedTuple):
    """The eigenvectors and eigenvalues of the noise's covariance over the antennas."""

    directions: Complex[Tensor, "B N N"]
    powers: Float[Tensor, "B N"]


@dataclass(frozen=True)
class _Slots(ByChannel):
    """Those that are still being read, on the S symbols that carry data, and along the directions of the noise.

    Attributes:
        first, channel: the estimate from the pilots, and the present one.
    """

    rows: Int[Tensor, " B"]
    y: Complex[Tensor, "B N S K"]
    noise: Float[Tensor, "B N"]
    first: Complex[Tensor, "B U N S K"]
    channel: Complex[Tensor, "B U N S K"]
    basis: DelayBasis
    correction: Correction
    priors: Priors | None = None


class DataReader:
    """For one resource grid.

    Args:
        sent: the pilots.
        carries_data: the resource elements on which all streams send data.
        bins: of the subcarriers in use.
    """

    def __init__(
        self,
        sent: Complex[Tensor, "U symbols K"],
        carries_data: Bool[Tensor, "symbols K"],
        bins: Int[Tensor, " K"],
        alphabets: Sequence[Alphabet],
    ) -> None:
        self._alphabets, self._band, self._model = alphabets, Band(bins, sent), ErrorModel(sent)
        self._data_symbols = carries_data.any(1).nonzero()[:, 0]
        self._carries_data = carries_data[self._data_symbols]
        self._has_gaps = not self._carries_data.all()
        self._pilot_symbols = (sent != 0).any(0).any(1).nonzero()[:, 0]
        self._pilot_elements = (sent != 0).any(0).nonzero().unbind(1)
        self._pilots = sent[:, None, self._pilot_elements[0], self._pilot_elements[1]]

    def unread(self, channels: Channels) -> Channels:
        """Without the data, a stream that has pilots at one position is taken to move as is typical."""
        power = squared(channels.mean.detach()[:, :, :, 0]).mean((1, 3))[:, None, :, None]
        return Channels(channels.mean, channels.variance + (power * self._model.unseen_motion())[..., None])

    def refined(self, y: Complex[Tensor, "B N symbols K"], noise: Float[Tensor, "B N"], channels: Channels) -> Channels:
        """The channels, less what the data show of their error. No gradient flows through that part."""
        if len(self._data_symbols) == 0:
            return self.unread(channels)
        with torch.no_grad():
            size = max(1, (_CHUNK if y.is_cpu else 256 * _CHUNK) // channels.mean[0].numel())
            by_stream = (values.detach().transpose(1, 2).split(size) for values in channels)
            parts = map(self._read, y.split(size), noise.split(size), *by_stream)
            change, variance = (torch.cat(values).transpose(1, 2) for values in zip(*parts, strict=True))
        return Channels(channels.mean + change, variance)

    def _read(
        self, y: Tensor, stated: Tensor, first: Complex[Tensor, "B U N symbols K"], doubt: Tensor
    ) -> tuple[Tensor, Tensor]:
        """What to add to the `first` estimate, whose error has the variance `doubt`; and the variance that is left."""
        first, along_the_band = first.to(y), doubt.mean((2, 3), keepdim=True).to(stated)
        unit = squared(y).mean((1, 2, 3)).sqrt().clamp(min=1e-18)
        noise = self._noise(y, stated.maximum(1e-6 * unit.square()[:, None]), first)
        turn = noise.directions.mH / per_channel(unit, noise.directions)
        y, first = _turned(turn, y[:, :, self._data_symbols]), _turned(turn[:, None], first)
        powers = noise.powers / unit.square()[:, None]
        basis = self._band.basis(first[:, :, :, self._pilot_symbols].flatten(2, 3))
        by_symbol = doubt.mean((2, 4)).to(stated) / unit.square()[:, None, None]
        prior, first = self._model.prior(first, by_symbol, powers, basis), first[:, :, :, self._data_symbols]
        correction = self._settled(_Slots(torch.arange(len(y), device=y.device), y, powers, first, first, basis, prior))

        back = noise.directions * per_channel(unit, noise.directions)
        change = self._on_the_grid(_turned(back[:, None], correction.coefficients), basis, self._model.terms)
        shape = (along_the_band / along_the_band.mean(4, keepdim=True)).nan_to_num(1)
        return change, (squared(back)[:, None] @ correction.variance)[..., None] * shape

    def _noise(self, y: Tensor, stated: Float[Tensor, "B N"], first: Tensor) -> _Noise:
        """The stated noise, or more if the estimate leaves more of the pilots: as it does under a neighbouring cell."""
        symbols, tones = self._pilot_elements
        residual = y[:, :, symbols, tones] - (first[..., symbols, tones] * self._pilots).sum(1)
        roots = stated.double().sqrt()[..., None]
        spectrum = Spectrum.of(residual / roots)
        floor = spectrum.floor.clamp(min=1)
        excess = torch.where(spectrum.powers > spectrum.threshold, spectrum.powers - floor, 0).clamp(min=0)
        directions = spectrum.directions * roots
        covariance = torch.diag_embed(stated * floor) + (directions * excess[:, None]) @ directions.mH
        powers, directions = torch.linalg.eigh(covariance)
        return _Noise(directions.to(y), powers.to(stated))

    def _settled(self, slots: _Slots) -> Correction:
        """Each slot is read until its estimate stands still."""
        count, finished = len(slots.rows), []
        for number in range(_PASSES):
            before, slots = slots.correction, self._after_pass(slots, reviews=number in _REVIEWS)
            change = self._model.terms[:, None].to(slots.y) @ (slots.correction.coefficients - before.coefficients)
            moved = squared(change).sum(4).mean((2, 3)) / slots.y.shape[3]
            is_moving = (moved > _SETTLED * slots.correction.variance.mean((2, 3))).any(1)
            finished.append((slots.rows, slots.correction))
            going_on = is_moving.nonzero()[:, 0]
            if len(going_on) == 0:
                break
            slots = slots if len(going_on) == len(slots.rows) else rows_of(slots, going_on)
            terms = self._model.terms[:, self._data_symbols]
            slots = replace(
                slots, channel=slots.first + self._on_the_grid(slots.correction.coefficients, slots.basis, terms)
            )
        return joined(finished, count)

    def _after_pass(self, slots: _Slots, reviews: bool) -> _Slots:
        doubt = slots.correction.variance[..., self._data_symbols]
        if slots.priors is not None:
            doubt = doubt * slots.priors.power[:, :, None]
        weights = 1 / (slots.noise[..., None] + doubt.sum(1))  # [B, N, S]
        weighted = scaled(slots.channel, weights[:, None, :, :, None]).conj_physical_()
        gram = sum_of_products(weighted[:, :, None], slots.channel[:, None], 3)
        equations = Equations(gram, sum_of_products(weighted, slots.y[:, None], 2))
        priors = slots.priors
        if reviews or priors is None:
            priors = believed(equations, self._carries_data, self._alphabets, priors)
        evidence = self._evidence(slots, weights, *detected(equations, priors))
        return replace(
            slots, correction=self._model.updated(slots.correction, evidence, slots.basis.left_out), priors=priors
        )

    def _evidence(
        self, slots: _Slots, weights: Float[Tensor, "B N S"], soft: SoftSymbols, firmness: Tensor
    ) -> Evidence:
        residual = slots.y - sum_of_products(slots.channel, soft.mean[:, :, None], 1)
        score = residual[:, None] * soft.mean.conj_physical()[:, :, None]
        for stream in range(score.shape[1]):
            score.addcmul_(slots.channel[:, stream, None], soft.covariance[:, stream, :, None], value=-1)
        if self._has_gaps:
            score = scaled(score, self._carries_data)
        weights = weights[:, None]
        stiffness = ((squared(soft.mean) + soft.variance) * self._carries_data).mean(3)[:, :, None] * weights
        # The score's variance is the information. Where it exceeds that of known symbols, the noise is understated.
        scatter = (
            torch.linalg.vector_norm(torch.view_as_real(score).flatten(4), dim=4).square()
            * weights.square()
            / score.shape[4]
        )
        information = scatter.minimum(stiffness.square() / scatter.clamp(min=1e-30))

        trust = self._trust(firmness)[:, :, None]
        terms = self._model.terms[:, None, self._data_symbols].mT * (weights * trust)[:, :, :, None]
        by_term = _real_product(terms, score)
        gradient = self._band.analysed(slots.basis, by_term.flatten(2, 3)).unflatten(2, by_term.shape[2:4])
        nothing = torch.zeros_like(slots.correction.variance)
        return Evidence(
            gradient,
            *(nothing.index_copy(3, self._data_symbols, values * trust) for values in (information, stiffness)),
        )

    def _trust(self, firmness: Float[Tensor, "B U S K"]) -> Float[Tensor, "B U S"]:
        """How far each OFDM symbol counts, beside the stream's firmest.

        Decisions that merely follow a wrong channel would otherwise hold it where it is.
        """
        count = self._carries_data.sum(1)
        mean = (firmness * self._carries_data).sum(3) / count
        chance = ((firmness - mean[..., None]).square() * self._carries_data).sum(3).sqrt() / count
        shown = (mean - chance).clamp(min=0) + _UNRESOLVED
        return (shown / shown.amax(2, keepdim=True)).square().clamp(min=_LEAST_TRUST)

    def _on_the_grid(self, coefficients: Tensor, basis: DelayBasis, terms: Tensor) -> Complex[Tensor, "B U N S K"]:
        by_term = self._band.synthesised(basis, coefficients.flatten(2, 3)).unflatten(2, coefficients.shape[2:4])
        return _real_product(terms[:, None], by_term)


def _turned(matrix: Complex[Tensor, "... N N"], values: Complex[Tensor, "... N S K"]) -> Tensor:
    return (matrix @ values.flatten(-2)).unflatten(-1, values.shape[-2:])


def _real_product(matrix: Float[Tensor, "... rows S"], values: Complex[Tensor, "... S K"]) -> Tensor:
    return torch.view_as_complex((matrix @ torch.view_as_real(values).flatten(-2)).unflatten(-1, (-1, 2)))
