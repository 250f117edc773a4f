"""The data symbols as uncertain pilots: from a slot and the estimate that its pilots gave, to a better one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from ..._base.devices import chunk_entries
from ..._base.linalg import squared
from ..._base.records import per_channel
from ...model.noise import Noise, Spectrum
from ..band import Band
from ..fitting import Channels
from ..patterns import scheduled
from .alphabets import Alphabet
from .constellations import Sample, sampled
from .em import Decoding, Passes, Reading
from .error_model import CAUTIOUS, TYPICAL, ErrorModel
from .leftover import Leftover
from .referee import Belief, judged, unexplained
from .silence import sending
from .symbols import Equations

_NEAREST = 4  # symbols show at first how fast a stream turns
_DISTURBED = 3  # times the noise may be left of the data beside the pilots before a neighbour is suspected
_MENDED, _BELIEVED = 0.5, 0.75  # a reading that leaves only this share of it, and is so far believed, clears it
_PEAK, _CALM = 3, 0.2  # a peak has so many times this quantile of the error; less would keep data from mending edges
_LEAST_NOISE = 1e-6  # of the power of y, for single precision


@dataclass(frozen=True)
class _Slots:
    """What was received, and what the pilots have made of it, in units of the root of the power of y.

    Attributes:
        first, doubt: their estimate, and the variance of its error.
        noise: the covariance of what it leaves of them.
    """

    y: Complex[Tensor, "B N symbols K"]
    first: Complex[Tensor, "B U N symbols K"]
    doubt: Float[Tensor, "B U N symbols K"]
    noise: Complex[Tensor, "B N N"]


class _Answer(NamedTuple):
    """The estimate is the first one times `turns`, plus the `change`."""

    turns: Complex[Tensor, "B U 1 symbols K"]
    change: Complex[Tensor, "B U N symbols K"]
    variance: Float[Tensor, "B U N symbols K"]


class DataReader:
    """For one resource grid.

    Args:
        sent: the pilots.
        carries_data: the resource elements on which streams may send data.
        bins: of the subcarriers in use.
        bundle: how many of them share a precoder, or None for all.
    """

    def __init__(
        self,
        sent: Complex[Tensor, "U symbols K"],
        carries_data: Bool[Tensor, "symbols K"],
        bins: Int[Tensor, " K"],
        bundle: int | None,
    ) -> None:
        has_pilot = sent != 0
        self._scheduled = scheduled(has_pilot)
        self._band, self._model = Band(bins, bundle, sent), ErrorModel(sent, self._scheduled)
        self._data_symbols = carries_data.any(1).nonzero()[:, 0]
        self._carries_data = carries_data[self._data_symbols]
        self._pilot_symbols = has_pilot.any(0).any(1).nonzero()[:, 0]
        self._pilot_elements = has_pilot.any(0).nonzero().unbind(1)
        self._pilots = sent[:, has_pilot.any(0)]
        lags = self._model.lags_of_held_streams()[:, self._data_symbols].abs().amax(0)
        self._nearest = lags.argsort()[:_NEAREST] if lags.any() else None
        self._beside = ((self._data_symbols[:, None] - self._pilot_symbols).abs() <= 1).any(1).nonzero()[:, 0]
        self._passes = Passes(self._band, self._model, self._data_symbols, self._beside)

    def unread(self, channels: Channels) -> Channels:
        """Without the data, a stream that has pilots at one position is taken to move as is typical."""
        held = self._error_of_holding(channels.mean.detach().transpose(1, 2))
        return Channels(channels.mean, channels.variance + held.transpose(1, 2))

    def refined(
        self,
        y: Complex[Tensor, "B N symbols K"],
        noise: Float[Tensor, "B #N"],
        channels: Channels,
        alphabets: Sequence[Alphabet | None],
    ) -> Channels:
        """The channels, less what the data show of their error. No gradient flows through what the data show."""
        if len(self._beside) == 0:
            return self.unread(channels)
        with torch.no_grad():
            size = max(1, chunk_entries(y.device) // (2 * channels.mean[0].numel()))
            by_stream = (values.detach().transpose(1, 2).split(size) for values in channels)
            answer = partial(self._answer, alphabets=alphabets)
            answers = list(map(answer, y.split(size), noise.expand(y.shape[:2]).split(size), *by_stream))
            turns, change, variance = (torch.cat(values).transpose(1, 2) for values in zip(*answers, strict=True))
        return Channels(torch.addcmul(change, channels.mean, turns), variance)

    def _answer(
        self,
        y: Tensor,
        stated: Float[Tensor, "B N"],
        first: Tensor,
        doubt: Tensor,
        alphabets: Sequence[Alphabet | None],
    ) -> _Answer:
        """The correction is smooth along the band, so it leaves an error that peaks on a few subcarriers as it is."""
        power, peaks = squared(y).mean((1, 2, 3)).clamp(min=1e-36), _peaks(doubt, self._scheduled[None])
        unit = per_channel(power.sqrt(), first)
        y, first, stated = y / unit[:, 0], first / unit, (stated / power[:, None]).clamp(min=_LEAST_NOISE)
        slots = _Slots(y, first, (doubt - peaks) / unit.square(), _covariance(self._residual(y, first), stated))
        turns, change, variance = self._read(slots, alphabets)
        residual = self._residual(y, first * turns + change)
        local = unexplained(residual, slots.noise, self._pilots, self._pilot_elements[1], y.shape[3])
        return _Answer(turns, change * unit, (variance + local[:, None, None, None]) * unit.square() + peaks)

    def _read(self, slots: _Slots, alphabets: Sequence[Alphabet | None]) -> _Answer:
        """Once; and again if the data hold interference that has spared the pilots."""
        noise = Noise.of(slots.noise)
        is_sent = self._where_sent(slots, noise)
        start = self._before_the_passes(slots, noise, is_sent)
        reading = self._settled(start, alphabets)
        answer, belief = self._as_far_as_believed(slots, noise, start, reading)

        leftover = self._left_by(start.first, start)
        spare = (slots.y.shape[1] - is_sent.sum(1)).clamp(min=0).to(start.noise).mean(1)  # antennas beyond the streams
        is_disturbed = (leftover.level() > _DISTURBED * spare) & (spare > 0)
        if is_disturbed.any():
            is_mended = self._left_by(self._passes.channel(start, reading), start).level() < _MENDED * leftover.level()
            is_disturbed &= ~(is_mended & (belief.at_the_pilots.mean(1) > _BELIEVED))
        if not is_disturbed.any():
            return answer

        interference = _axes(noise) @ leftover.covariance() @ _axes(noise).mH
        noise = Noise.of(slots.noise + interference * is_disturbed[:, None, None])
        start = self._before_the_passes(slots, noise, is_sent)
        start = replace(start, correction=replace(start.correction, is_capped=is_disturbed))
        return self._as_far_as_believed(slots, noise, start, self._settled(start, alphabets))[0]

    def _where_sent(self, slots: _Slots, noise: Noise) -> Bool[Tensor, "B U K"]:
        symbols, is_scheduled, forth = self._data_symbols, self._scheduled[None], _axes(noise).mH
        error = _mean_where(is_scheduled, slots.doubt + self._error_of_holding(slots.first))[..., symbols].sum(1)
        weights = 1 / (noise.variances.to(error)[..., None] + error[:, None])
        first = _mixed(forth, slots.first[:, :, :, symbols]) * is_scheduled[:, :, None, None]
        equations = Equations.of(_mixed(forth, slots.y[:, :, symbols]), first, weights)
        return sending(equations, (self._carries_data & is_scheduled[:, :, None]).expand(len(first), -1, -1, -1))

    def _before_the_passes(self, slots: _Slots, noise: Noise, is_sent: Bool[Tensor, "B U K"]) -> Decoding:
        """The directions of the `noise` take the place of the antennas, so that it is uncorrelated."""
        forth, doubt = _axes(noise).mH, _mean_where(is_sent, slots.doubt)
        y = _mixed(forth, slots.y[:, :, self._data_symbols])
        first = _mixed(forth, slots.first) * is_sent[:, :, None, None]
        basis = self._band.basis(first[:, :, :, self._pilot_symbols].flatten(2, 3), is_sent)
        at_the_pilots = (forth @ slots.noise @ forth.mH).diagonal(dim1=1, dim2=2).real.to(doubt)
        prior = self._model.prior(first, doubt, at_the_pilots, basis)
        itself = self._band.analysed(basis, self._model.fitted(first).flatten(2, 3)).view_as(prior.coefficients)
        counts, channel = self._carries_data & is_sent[:, :, None], first[:, :, :, self._data_symbols]
        return Decoding.of(y, noise.variances.to(doubt), channel, counts, itself, basis, prior)

    def _settled(self, start: Decoding, alphabets: Sequence[Alphabet | None]) -> Reading:
        """A carrier offset can turn even the symbols beside a lone pilot out of the reach of the passes."""
        if (nearest := self._nearest) is not None:
            y, channel, counts = (sampled(values)[..., nearest, :] for values in (start.y, start.first, start.counts))
            equations = Equations.of(y, channel, start.weights(self._data_symbols)[..., nearest])
            lags = self._model.lags_of_held_streams()[:, self._data_symbols[nearest]]
            start = replace(start, rates=Sample(equations, counts, alphabets, None).rates(lags))
        return self._passes.settled(start, alphabets)

    def _as_far_as_believed(
        self, slots: _Slots, noise: Noise, start: Decoding, reading: Reading
    ) -> tuple[_Answer, Belief]:
        """What is not believed keeps the error that the pilots alone leave, and adds what the stages disagree on."""
        first, doubt, is_sent, (symbols, tones) = slots.first, slots.doubt, start.basis.is_sent, self._pilot_elements
        coefficients, sends = _mixed(_axes(noise), reading.correction.coefficients), is_sent[:, :, None, None]
        is_motion, everywhere = self._model.is_motion[:, None, :, None], slice(None)
        checked = self._passes.on_the_grid(coefficients * ~is_motion, start.basis, everywhere)
        motion = self._passes.on_the_grid(coefficients * is_motion, start.basis, everywhere)
        turned = (self._passes.turns(reading.rates, everywhere) - 1) * sends
        moved = motion + first * turned
        before = _mean_where(is_sent, doubt)
        after = squared(_axes(noise)).to(doubt)[:, None] @ reading.correction.variance
        moves = _mean_where(is_sent, squared(moved))
        belief = judged(
            self._residual(slots.y, first + moved),
            self._pilots * is_sent[..., tones],
            checked[..., symbols, tones],
            promised=((before - after.mean(2)) * self._model.at_the_pilots).sum(2),
            firmness=reading.firmness,
            motion=moves.mean(2),
        )

        at_the_pilots, in_motion, refuted = (values[..., None, None, None] for values in belief)
        unseen = (reading.unseen * _mean_where(is_sent, squared(first)))[:, :, None, :, None]
        moves, held = moves[:, :, None, :, None], self._error_of_holding(first)
        along_the_band = doubt.mean((2, 3), keepdim=True) / before.mean(2)[..., None, None, None].clamp(min=1e-30)
        settled = doubt.lerp(after[..., None] * along_the_band, at_the_pilots)
        unread = refuted.minimum(doubt) + (moves + refuted).minimum(held)
        # Where a stream is silent, its channel moves as fast as where it sends.
        in_silence = doubt + held.lerp(moves + unseen, in_motion * sends.any(4, keepdim=True))
        variance = (settled + unread.lerp(unseen + refuted, in_motion)).where(sends, in_silence)
        # Data that say nothing do not add to the error, beyond the faster motion that the passes allow for.
        taken = _mean_where(is_sent, squared(at_the_pilots * checked + in_motion * moved))[:, :, None, :, None]
        variance = variance.minimum(doubt + (CAUTIOUS / TYPICAL) ** 2 * held + taken)
        # Most users are slower than the passes allow for, so a motion is taken only as far as it exceeds its own error.
        shown, unsure = (
            moves.mean(3, keepdim=True),
            (after.mean(2) - before).mean(2).clamp(min=0)[..., None, None, None],
        )
        in_motion = in_motion * shown / (shown + unsure).clamp(min=1e-30)
        return _Answer(1 + in_motion * turned, at_the_pilots * checked + in_motion * motion, variance), belief

    def _left_by(self, channel: Complex[Tensor, "B U N S K"], start: Decoding) -> Leftover:
        """Beside the pilots, where the channel has had no time to move."""
        y, channel, counts = (sampled(own)[..., self._beside, :] for own in (start.y, channel, self._carries_data))
        return Leftover.of(y, channel, counts, start.noise)

    def _residual(self, y: Tensor, channel: Complex[Tensor, "B U N symbols K"]) -> Complex[Tensor, "B N P"]:
        symbols, tones = self._pilot_elements
        return y[:, :, symbols, tones] - (channel[..., symbols, tones] * self._pilots[:, None]).sum(1)

    def _error_of_holding(self, first: Complex[Tensor, "B U N symbols K"]) -> Float[Tensor, "B U 1 symbols 1"]:
        power = _mean_where(self._scheduled[None], squared(first[:, :, :, :1]))
        return (power * self._model.unseen_motion())[:, :, None, :, None]


def _covariance(residual: Complex[Tensor, "B N P"], stated: Float[Tensor, "B N"]) -> Complex[Tensor, "B N N"]:
    """Of the `stated` noise, or of more if that is what the estimate leaves of the pilots."""
    roots = stated.double().sqrt()[..., None]
    spectrum = Spectrum.of(residual / roots)
    spectrum = replace(spectrum, floor=spectrum.floor.clamp(min=1), threshold=spectrum.threshold.clamp(min=1))
    return spectrum.floor[..., None] * roots * spectrum.noise().shape() * roots.mT


def _axes(noise: Noise) -> Complex[Tensor, "B N N"]:
    assert noise.directions is not None
    return noise.directions


def _mixed(matrix: Complex[Tensor, "B N N"], values: Complex[Tensor, "B ... N S K"]) -> Tensor:
    matrix = matrix.to(values).reshape(len(matrix), *[1] * (values.ndim - 4), *matrix.shape[1:])
    return (matrix @ values.flatten(-2)).unflatten(-1, values.shape[-2:])


def _peaks(doubt: Float[Tensor, "B U N S K"], is_sent: Bool[Tensor, "#B U K"]) -> Float[Tensor, "B U N S K"]:
    """The part of the `doubt` that stands out along the band, as it does between the pilots of a channel that jumps."""
    profile = doubt.mean((2, 3))
    typical = profile.where(is_sent, torch.nan).nanquantile(_CALM, dim=2, keepdim=True)
    return doubt * ((1 - _PEAK * typical / profile.clamp(min=1e-30)).clamp(min=0) * is_sent)[:, :, None, None]


def _mean_where(is_sent: Bool[Tensor, "#B U K"], values: Float[Tensor, "B U N S K"]) -> Float[Tensor, "B U S"]:
    """Over the antennas, and the subcarriers on which each stream sends."""
    return (values.mean(2) * is_sent[:, :, None]).sum(3) / is_sent.sum(2, keepdim=True).clamp(min=1)
