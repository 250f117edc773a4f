"""A basis along the band in which a channel has few coefficients: the eigenvectors of its profile of delays."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from .._base.linalg import eigh, squared
from .._base.records import ByChannel

_OVERSAMPLING = 2
_DELAYS = 64, 128  # that are kept: at least, and at most
_SMEAR = 1e-4  # of each delay's power is spread around it, for the paths that the pilots were too weak to show


@dataclass(frozen=True)
class DelayBasis(ByChannel):
    """The eigenvectors of each stream's covariance along the band. They are applied by FFTs, and never formed.

    Attributes:
        is_sent: the subcarriers on which the stream sends. The eigenvectors are zero elsewhere.
        delays: the M strongest points of a grid of delays.
        vectors: the eigenvectors of each of P bundles, as combinations of the responses to those delays.
        powers: the eigenvalues. They sum to the channel's energy on one antenna and symbol, less `left_out`.
    """

    is_sent: Bool[Tensor, "B U K"]
    delays: Int[Tensor, "B U M"]
    vectors: Complex[Tensor, "B U P M J"]
    powers: Float[Tensor, "B U PJ"]
    left_out: Float[Tensor, "B U"]

    @property
    def tones(self) -> Float[Tensor, "B U"]:
        """On how many subcarriers the stream sends; at least 1."""
        return self.is_sent.sum(2).clamp(min=1).to(self.powers)

    @property
    def dimensions(self) -> Float[Tensor, "B U"]:
        """How many of the eigenvectors carry the channel."""
        return (self.powers.sum(2).square() / self.powers.square().sum(2).clamp(min=1e-30)).clamp(min=1)


class Band:
    """The subcarriers in use, among the bins of an FFT that oversamples the delays.

    Each `bundle` of subcarriers has an FFT and coefficients of its own. They share the profile of delays.
    """

    def __init__(self, bins: Int[Tensor, " K"], bundle: int | None, like: Tensor) -> None:
        self._width = min(bundle or len(bins), len(bins))
        bundles = torch.arange(len(bins), device=bins.device) // self._width
        places, self._bundles = bins - bins[bundles * self._width], int(bundles[-1]) + 1
        span = int(places.max()) + 1
        unit = 2 ** max(0, span.bit_length() - 4)
        self._size = _OVERSAMPLING * unit * math.ceil(span / unit)
        self._places = (places + self._size * bundles).to(like.device)
        steps = torch.arange(self._size, device=like.device)
        smear = 1 / (1 + (steps.minimum(self._size - steps) / (4 * _OVERSAMPLING)).square()).to(like.real)
        self._smear = torch.fft.rfft(_SMEAR * smear / smear.sum())

    def _binned(self, values: Tensor) -> Tensor:
        binned = values.new_zeros(*values.shape[:-1], self._bundles * self._size)
        binned[..., self._places] = values
        return binned.unflatten(-1, (self._bundles, self._size))

    def basis(self, channel: Complex[Tensor, "B U looks K"], is_sent: Bool[Tensor, "B U K"]) -> DelayBasis:
        """From the delay profile of some `looks` at each stream's channel, which is zero unless it `is_sent`."""
        sent, tones = self._binned(is_sent.to(channel.real)), is_sent.sum(2)
        taper = (sent.cumsum(3) * math.pi / (sent.sum(3, keepdim=True) + 1)).sin().square()
        profile = squared(torch.fft.ifft(self._binned(channel) * taper[:, :, None], norm="forward")).mean((2, 3))
        profile = profile + torch.fft.irfft(torch.fft.rfft(profile) * self._smear, self._size).clamp(min=0)
        power = squared(channel).mean(2).sum(2) / tones.clamp(min=1)
        profile = profile * (power / profile.sum(2).clamp(min=1e-30))[..., None]
        strongest, delays = profile.topk(min(self._size, max(_DELAYS[0], min(self._size // 24, _DELAYS[1]))))

        roots, lags = strongest.double().sqrt()[:, :, None], (delays[..., None] - delays[..., None, :]) % self._size
        kernel = torch.fft.ifft(sent.double(), norm="forward")
        gram = kernel.take_along_dim(lags.flatten(2)[:, :, None], 3).unflatten(3, lags.shape[2:])
        powers, vectors = eigh(roots[..., None] * gram * roots[..., None, :])
        is_sound = powers > 1e-9 * powers[..., -1:]
        vectors = roots[..., None] * vectors * (is_sound / powers.clamp(min=1e-300).sqrt())[..., None, :]
        kept = min(vectors.shape[4] * 3 // 4, self._width)  # the oversampled grid spans fewer dimensions
        powers, left_out = (powers * is_sound)[..., -kept:].flatten(2), (power - strongest.sum(2)).clamp(min=0) * tones
        return DelayBasis(is_sent, delays, vectors[..., -kept:].to(channel), powers.to(power), left_out)

    def analysed(self, basis: DelayBasis, values: Complex[Tensor, "B U C K"]) -> Complex[Tensor, "B U C PJ"]:
        """The coefficients of `values`, which are zero where the stream is silent."""
        by_delay = torch.fft.ifft(self._binned(values), norm="forward").transpose(2, 3)
        gains = by_delay.take_along_dim(basis.delays[:, :, None, None], 4)
        return (gains @ basis.vectors.conj()).transpose(2, 3).flatten(3)

    def synthesised(self, basis: DelayBasis, coefficients: Complex[Tensor, "B U C PJ"]) -> Complex[Tensor, "B U C K"]:
        """The inverse of `analysed`."""
        gains = (coefficients.unflatten(3, (self._bundles, -1)).transpose(2, 3) @ basis.vectors.mT).transpose(2, 3)
        by_delay = gains.new_zeros(*gains.shape[:4], self._size)
        by_delay.scatter_(4, basis.delays[:, :, None, None].expand_as(gains), gains)
        return torch.fft.fft(by_delay).flatten(3)[..., self._places] * basis.is_sent[:, :, None]
