"""What the data show of themselves: each stream's constellation and power, and how fast they turn."""

import math
from collections.abc import Sequence

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ..._base.linalg import scaled, squared
from .alphabets import USUAL, Alphabet
from .error_model import OFFSET, TYPICAL
from .symbols import Equations, Priors

_SAMPLED = 96  # subcarriers of each symbol are enough to tell constellations apart
_CHANCE = 4  # deviations
_BENEFIT = 3  # of log likelihood: less for or against a constellation may be chance
_MISSTATED = -40  # log odds of a usual constellation against the one that was stated
_FULL = 0.25  # of the stream's power: an OFDM symbol with less is not filled with its data
_ABOUT_ONE = 0.2  # a power whose logarithm is within this starts as 1, and the passes correct it
_FASTEST, _RATES = 0.21, 15  # radians a symbol, which is 940 Hz at 30 kHz; and how many rates are tried
_RARE = -4  # ln of the density of carrier offsets at zero, over that of typical motion


def sampled(values: Tensor) -> Tensor:
    """On a few subcarriers across the band. The step is odd, so that it does not keep to one comb."""
    return values[..., :: math.ceil(values.shape[-1] / _SAMPLED) | 1]


class Sample:
    """Looks at some of the symbols, under Gaussian priors of the power that each OFDM symbol shows.

    Args:
        counts: the resource elements on which each stream sends data.
        stated: each stream's constellation, or None.
        before: what was believed so far.
    """

    def __init__(
        self,
        equations: Equations,
        counts: Bool[Tensor, "B U S K"],
        stated: Sequence[Alphabet | None],
        before: Priors | None,
    ) -> None:
        self._counts = counts.to(equations.gram.real)
        self._power = self._counts.new_ones(equations.matched.shape[:3]) if before is None else before.power
        for _ in range(2):
            self._look = equations.solved((1 / self._power)[..., None])[1]
            trust = self._counts / (self._power[..., None] + 1 / self._look.precision).square()
            self._certainty = trust.sum(3).clamp(min=1e-30)  # 1 over the variance of the power's estimate
            excess = squared(self._look.value) - 1 / self._look.precision
            self._power = ((trust * excess).sum(3) / self._certainty).clamp(1e-9, 1e9)

        self._alphabets = list(dict.fromkeys([*USUAL, *filter(None, stated)]))
        odds = [[_log_odds(alphabet, own) for own in stated] for alphabet in self._alphabets]
        self._odds = self._power.new_tensor(odds)[:, None]  # [alphabet, 1, U]
        self._is_stated = torch.tensor([alphabet is not None for alphabet in stated], device=counts.device)
        self._amplitude, self._is_scaled = (
            self._scale(stated) if before is None else (before.amplitude, before.is_scaled)
        )

    def priors(self) -> Priors:
        """Symbols far from the pilots show no constellation yet, and must not outvote those that do."""
        expected = self._amplitude.square()[..., None]
        is_full = self._power > _FULL * expected - _CHANCE * self._certainty.rsqrt()
        is_random = self._is_centred()
        gains = self._gains(self._look.value[:, :, :, None])[..., 0] * (is_full & is_random)
        preference = -_BENEFIT * torch.arange(len(gains), device=gains.device)[:, None, None]
        choice = (gains.clamp(min=-_BENEFIT).sum(3) + self._odds + preference).argmax(0)
        shown = _as_likely_as_not(gains.take_along_dim(choice[None, ..., None], 0)[0]).sum(2)
        is_discrete = is_full & is_random & (self._is_stated | (shown > _BENEFIT))[..., None]
        power = torch.where(is_full, expected, self._power)
        return Priors(
            self._alphabets,
            choice,
            self._amplitude,
            self._is_stated.expand_as(choice),
            self._is_scaled,
            is_random,
            is_discrete,
            power,
        )

    def rates(self, lags: Float[Tensor, "U S"]) -> Float[Tensor, "B U"]:
        """The radians a symbol by which each stream's constellation is turned; 0 unless that is clear."""
        rates = torch.linspace(-_FASTEST, _FASTEST, _RATES, dtype=lags.dtype, device=lags.device)
        phases = -lags[..., None] * rates
        turns = torch.polar(torch.ones_like(phases), phases)
        gains = self._gains(self._look.value[:, :, :, None] * turns[..., None])
        gains = gains.clamp(min=-_BENEFIT) * self._is_centred()[..., None]
        totals = (gains.sum(3) + self._odds[..., None]).amax(0)
        best, choice = totals.max(2)
        return rates[choice] * (best > totals[..., _RATES // 2].clamp(min=0) + 2 * _BENEFIT)

    def turn(self, priors: Priors, rates: Float[Tensor, "B U"], lags: Float[Tensor, "U S"]) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of the `rates` by which the channels have been turned so far."""
        steps = torch.linspace(-_FASTEST, _FASTEST, 2 * _RATES - 1, dtype=lags.dtype, device=lags.device)
        phases, tried = -lags[..., None] * steps, rates[..., None] + steps
        values = self._look.value[:, :, :, None] * torch.polar(torch.ones_like(phases), phases)[..., None]
        prior = torch.logaddexp(-0.5 * (tried / TYPICAL).square(), _RARE - 0.5 * (tried / OFFSET).square())
        amplitude = priors.amplitude[..., None, None, None]
        seen, precision = scaled(values, 1 / amplitude), self._look.precision[:, :, :, None] * amplitude.square()
        likelihoods = torch.zeros_like(seen.real)
        for alphabet, streams in priors.by_alphabet():
            likelihoods[streams] = alphabet.likelihood(seen[streams], precision[streams])
        gains = (likelihoods * self._counts[:, :, :, None]).sum(4) - self._rival()[..., None]
        weights = ((_as_likely_as_not(gains) * priors.is_discrete[..., None]).sum(2) + prior).softmax(2)
        mean = (weights * tried).sum(2)
        return mean, (weights * (tried - mean[..., None]).square()).sum(2)

    def _scale(self, stated: Sequence[Alphabet | None]) -> tuple[Float[Tensor, "B U"], Bool[Tensor, "B U"]]:
        """The amplitude of the symbols that carry the most; 1, as Sionna has it, unless they clearly differ.

        The noise that was taken from their power holds a cautious guess at the other streams' motion. Beside a far
        stronger stream, it may all have been their own power.
        """
        power, precision = self._power, self._look.precision.mean(3)
        counts = self._certainty * power.square() * (power > _FULL * power.amax(2, keepdim=True)) + 1e-20
        # Far from the pilots the channel may have faded, which the looks' precision shows.
        nearness = counts * (precision / precision.amax(2, keepdim=True)).square()
        mean = (nearness * power).sum(2) / nearness.sum(2)
        most = mean + (nearness / precision).sum(2) / nearness.sum(2)
        distance = (mean - 1).maximum(1 - most)
        is_scaled = ~self._is_stated & (distance > mean * _CHANCE * nearness.sum(2).rsqrt() + _ABOUT_ONE)
        usual = power.new_tensor([1 if alphabet is None else alphabet.amplitude for alphabet in stated])
        return torch.where(is_scaled, mean.sqrt(), usual), is_scaled

    def _is_centred(self) -> Bool[Tensor, "B U S"]:
        """Whether the symbols lie all around zero. A constant would pass for a point of any constellation."""
        spread = self._power[..., None] + 1 / self._look.precision
        total = scaled(self._look.value, self._counts * spread.rsqrt()).sum(3)
        return self._is_stated[:, None] | (squared(total) < _CHANCE**2 / 2 * self._counts.sum(3))

    def _rival(self) -> Float[Tensor, "B U S"]:
        """The log likelihood of symbols of any phase: Gaussian ones, or those on a ring."""
        precision, magnitude = self._look.precision, self._look.value.abs()
        spread = 1 + self._power[..., None] * precision
        gaussian = -spread.log() - magnitude.square() * precision / spread
        radius = self._power.sqrt()[..., None]
        ring = torch.special.i0e(2 * precision * magnitude * radius).log() - precision * (magnitude - radius).square()
        return (gaussian * self._counts).sum(3).maximum((ring * self._counts).sum(3))

    def _gains(self, values: Tensor) -> Float[Tensor, "alphabet B U S tries"]:
        """The log likelihood of each constellation for `values` [B, U, S, tries, K], over the rival's."""
        amplitude, counts = self._amplitude[..., None, None, None], self._counts[:, :, :, None]
        seen, precision = scaled(values, 1 / amplitude), self._look.precision[:, :, :, None] * amplitude.square()
        likelihoods = [(alphabet.likelihood(seen, precision) * counts).sum(4) for alphabet in self._alphabets]
        return torch.stack(likelihoods) - self._rival()[..., None]


def _log_odds(alphabet: Alphabet, stated: Alphabet | None) -> float:
    """That a stream has this `alphabet`, before its data are seen."""
    if alphabet == stated:
        return 0
    if alphabet not in USUAL:
        return -math.inf
    return 0 if stated is None else _MISSTATED


def _as_likely_as_not(gains: Tensor) -> Tensor:
    """The `gains` of OFDM symbols, if each may as well show no constellation, since its channel is still wrong."""
    return torch.nn.functional.softplus(gains) - math.log(2)
