"""What the data show of themselves: each stream's constellation and power, and how fast they turn."""

import math
from collections.abc import Sequence

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ..._base.linalg import squared
from .alphabets import FOUND_BITS, Alphabet, likelihood_on_levels, qam_levels
from .symbols import Equations, Priors

_SAMPLED = 96  # subcarriers of each symbol are enough to tell constellations apart
_CHANCE = 4  # deviations
_BENEFIT = 3  # of log likelihood: less for or against a constellation may be chance
_FULL = 0.25  # of the stream's power: an OFDM symbol with less is not filled with its data
_ABOUT_ONE = 0.2  # a power whose logarithm is within this starts as 1, and the passes correct it
_RING = 0.3  # of log likelihood for each symbol: data that a ring fits so much better have one magnitude
_FASTEST, _RATES = 0.21, 15  # radians a symbol, which is 940 Hz at 30 kHz; and how many rates are tried


def sampled(values: Tensor) -> Tensor:
    """On a few subcarriers across the band. The step is odd, so that it does not keep to one comb."""
    return values[..., :: math.ceil(values.shape[-1] / _SAMPLED) | 1]


class Sample:
    """Looks at some of the symbols, under Gaussian priors of the power that each OFDM symbol shows.

    Args:
        counts: the resource elements that carry data.
        before: what was believed so far.
    """

    def __init__(
        self, equations: Equations, counts: Bool[Tensor, "S K"], alphabets: Sequence[Alphabet], before: Priors | None
    ) -> None:
        self._counts, self._alphabets = counts.to(equations.gram.real), alphabets
        self._power = self._counts.new_ones(equations.matched.shape[:3]) if before is None else before.power
        for _ in range(2):
            self._look = equations.solved((1 / self._power)[..., None])[1]
            self._trust = self._counts / (self._power[..., None] + 1 / self._look.precision).square()
            self._certainty = self._trust.sum(3).clamp(min=1e-30)  # 1 over the variance of the power's estimate
            excess = squared(self._look.value) - 1 / self._look.precision
            self._power = ((self._trust * excess).sum(3) / self._certainty).clamp(1e-9, 1e9)
        self._is_stated = torch.tensor([alphabet.is_stated for alphabet in alphabets], device=counts.device)
        self._amplitude, self._is_scaled = self._scale() if before is None else (before.amplitude, before.is_scaled)
        possible = ((alphabet.bits or 2,) if alphabet.is_stated else FOUND_BITS for alphabet in alphabets)
        self._orders = sorted({bits for orders in possible for bits in orders})

    def priors(self) -> Priors:
        """Symbols far from the pilots show no constellation yet, and must not outvote those that do."""
        expected = self._amplitude.square()[..., None]
        is_full = self._power > _FULL * expected - _CHANCE * self._certainty.rsqrt()
        pooled = (self._power * self._certainty).sum(2, keepdim=True) / self._certainty.sum(2, keepdim=True)
        # A symbol is given that benefit of the doubt only if the stream as a whole shows data.
        is_full &= (pooled > 2 * _FULL * expected) | (
            self._power > 2 * _FULL * expected + _CHANCE * self._certainty.rsqrt() / 2
        )
        is_random = self._is_stated[:, None] | self._is_centred(1)
        may_be_qam = is_full & (self._is_stated[:, None] | (is_random & self._is_centred(2)))
        gains, barred = self._gains(self._look.value[:, :, :, None])
        gains = gains[..., 0] * may_be_qam
        # Where the data cannot tell, the densest QAM is the safest to assume.
        bits = torch.tensor(self._orders, device=gains.device)
        choice = (gains.clamp(min=-_BENEFIT).sum(3) + barred + _BENEFIT / 2 * bits[:, None, None]).argmax(0)
        shown = gains.take_along_dim(choice[None, ..., None], 0)[0].clamp(min=0).sum(2)
        is_discrete = may_be_qam & (self._is_stated | (shown > _BENEFIT))[..., None]
        power = torch.where(is_full, expected, self._power)
        return Priors(self._alphabets, bits[choice], self._amplitude, self._is_scaled, is_random, is_discrete, power)

    def rates(self, lags: Float[Tensor, "U S"]) -> Float[Tensor, "B U"]:
        """The radians a symbol by which each stream's QAM is turned; 0 unless that is clear, or if it sends no QAM."""
        rates = torch.linspace(-_FASTEST, _FASTEST, _RATES, dtype=lags.dtype, device=lags.device)
        phases = -lags[..., None] * rates
        turns = torch.polar(torch.ones_like(phases), phases)
        gains, barred = self._gains(self._look.value[:, :, :, None] * turns[..., None])
        gains = gains.clamp(min=-_BENEFIT) * (self._is_centred(1) & self._is_centred(2))[..., None]
        totals = (gains.sum(3) + barred[..., None]).amax(0)
        best, choice = totals.max(2)
        is_qam = torch.tensor([alphabet.points is None for alphabet in self._alphabets], device=lags.device)
        return rates[choice] * (is_qam & (best > totals[..., _RATES // 2].clamp(min=0) + 2 * _BENEFIT))

    def _scale(self) -> tuple[Float[Tensor, "B U"], Bool[Tensor, "B U"]]:
        """The amplitude of the symbols that carry the most; 1, as Sionna has it, unless they clearly differ."""
        power = self._power
        counts = self._certainty * power.square() * (power > _FULL * power.amax(2, keepdim=True)) + 1e-20
        # Far from the pilots the channel may have faded, which the looks' precision shows.
        nearness = counts * (self._look.precision.mean(3) / self._look.precision.mean(3).amax(2, keepdim=True)).square()
        mean = (nearness * power).sum(2) / nearness.sum(2)
        is_scaled = ~self._is_stated & ((mean - 1).abs() > mean * _CHANCE * nearness.sum(2).rsqrt() + _ABOUT_ONE)
        amplitude = torch.where(is_scaled, mean.sqrt(), 1)
        for stream, alphabet in enumerate(self._alphabets):
            if alphabet.points is not None:
                amplitude[:, stream] = squared(alphabet.points).mean().sqrt()
        return amplitude, is_scaled

    def _is_centred(self, exponent: int) -> Bool[Tensor, "B U S"]:
        """Whether this power of the symbols has mean zero. A constant, or BPSK, would pass for points of a QAM."""
        spread = self._power[..., None] + 1 / self._look.precision
        count = self._counts.sum(1)
        mean = ((self._look.value * spread.rsqrt()) ** exponent * self._counts).sum(3) / count
        chance = _CHANCE**2 * exponent / 2
        throughout = squared((mean * count).sum(2, keepdim=True)) < chance * count.sum()
        return (squared(mean) < chance / count) & throughout

    def _gains(self, values: Tensor) -> tuple[Float[Tensor, "order B U S tries"], Float[Tensor, "order B U"]]:
        """The log likelihood of each QAM for `values` [B, U, S, tries, K], over that of any phase and magnitude.

        Also −inf for each order that a stream cannot have. 8-PSK, turned a little, fits the middle ring of 16-QAM.
        """
        precision, magnitude = self._look.precision, self._look.value.abs()
        spread = 1 + self._power[..., None] * precision
        gaussian = ((-spread.log() - magnitude.square() * precision / spread) * self._counts).sum(3)
        radius = self._power.sqrt()[..., None]
        ring = torch.special.i0e(2 * precision * magnitude * radius).log() - precision * (magnitude - radius).square()
        ring = (ring * self._counts).sum(3)
        is_ring = ((ring - gaussian) > _RING * self._counts.sum(1)).any(2) & ~self._is_stated

        gains, everywhere = [], precision[:, :, :, None].expand(values.shape).flatten(2)
        for bits in self._orders:
            levels = (
                qam_levels(torch.tensor(bits, device=values.device), bits, precision.dtype) * self._amplitude[..., None]
            )
            parts = sum(
                likelihood_on_levels(part.flatten(2), everywhere, levels) for part in (values.real, values.imag)
            )
            assert isinstance(parts, Tensor)
            gains.append((parts.view(values.shape) * self._counts[:, None]).sum(4) - gaussian.maximum(ring)[..., None])
        allowed = [[alphabet.bits in (None, bits) for alphabet in self._alphabets] for bits in self._orders]
        varies = torch.tensor([bits > 2 for bits in self._orders], device=values.device)[:, None, None]
        is_possible = torch.tensor(allowed, device=values.device)[:, None] & ~(varies & is_ring)
        return torch.stack(gains), is_possible.to(precision).log()
