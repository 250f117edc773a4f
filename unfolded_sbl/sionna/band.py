"""A basis along the band in which a channel has few coefficients: the eigenvectors of its profile of delays."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float, Int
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
        delays: the M strongest points of a grid of delays.
        vectors: the eigenvectors, as combinations of the responses to those delays.
        powers: the eigenvalues. They sum to the channel's energy on one antenna and symbol, less `left_out`.
    """

    delays: Int[Tensor, "B U M"]
    vectors: Complex[Tensor, "B U M J"]
    powers: Float[Tensor, "B U J"]
    left_out: Float[Tensor, "B U"]

    @property
    def dimensions(self) -> Float[Tensor, "B U"]:
        """How many of the eigenvectors carry the channel."""
        return (self.powers.sum(2).square() / self.powers.square().sum(2).clamp(min=1e-30)).clamp(min=1)


class Band:
    """The subcarriers in use, among the bins of an FFT that oversamples the delays."""

    def __init__(self, bins: Int[Tensor, " K"], like: Tensor) -> None:
        places = bins - bins.min()
        span = int(places.max()) + 1
        unit = 2 ** max(0, span.bit_length() - 4)
        self._size = _OVERSAMPLING * unit * math.ceil(span / unit)
        self._places = places.to(like.device)
        self._taper = ((places + 1) * (math.pi / (span + 1))).sin().square().to(like.real)
        self._kernel = self._to_delays(torch.ones(len(bins), dtype=torch.complex128, device=like.device))
        steps = torch.arange(self._size, device=like.device)
        smear = 1 / (1 + (steps.minimum(self._size - steps) / (4 * _OVERSAMPLING)).square()).to(like.real)
        self._smear = torch.fft.rfft(_SMEAR * smear / smear.sum())

    def _to_delays(self, values: Complex[Tensor, "... K"]) -> Complex[Tensor, "... size"]:
        binned = values.new_zeros(*values.shape[:-1], self._size)
        binned[..., self._places] = values
        return torch.fft.ifft(binned, norm="forward")

    def basis(self, channel: Complex[Tensor, "B U looks K"]) -> DelayBasis:
        """From the delay profile of some `looks` at each stream's channel."""
        profile = squared(self._to_delays(channel * self._taper)).mean(2)
        profile = profile + torch.fft.irfft(torch.fft.rfft(profile) * self._smear, self._size).clamp(min=0)
        power = squared(channel).mean((2, 3))
        profile = profile * (power / profile.sum(2).clamp(min=1e-30))[..., None]
        strongest, delays = profile.topk(min(self._size, max(_DELAYS[0], min(self._size // 24, _DELAYS[1]))))
        roots = strongest.double().sqrt()
        gram = self._kernel[(delays[..., None] - delays[..., None, :]) % self._size]
        powers, vectors = eigh(roots[..., None] * gram * roots[..., None, :])
        is_sound = powers > 1e-9 * powers[..., -1:]
        vectors = roots[..., None] * vectors * (is_sound / powers.clamp(min=1e-300).sqrt())[..., None, :]
        kept = min(vectors.shape[3] * 3 // 4, channel.shape[3])  # the oversampled grid spans fewer dimensions
        left_out = (power - strongest.sum(2)).clamp(min=0) * channel.shape[3]
        return DelayBasis(
            delays, vectors[..., -kept:].to(channel), (powers * is_sound)[..., -kept:].to(power), left_out
        )

    def analysed(self, basis: DelayBasis, values: Complex[Tensor, "B U C K"]) -> Complex[Tensor, "B U C J"]:
        """The coefficients of `values` in the basis."""
        return self._to_delays(values).take_along_dim(basis.delays[:, :, None], 3) @ basis.vectors.conj()

    def synthesised(self, basis: DelayBasis, coefficients: Complex[Tensor, "B U C J"]) -> Complex[Tensor, "B U C K"]:
        """The inverse of `analysed`."""
        gains = coefficients @ basis.vectors.mT
        by_delay = gains.new_zeros(*gains.shape[:3], self._size).scatter_(
            3, basis.delays[:, :, None].expand_as(gains), gains
        )
        return torch.fft.fft(by_delay)[..., self._places]
