"""The matched filter at every point of a lattice, in O(K log K) for K subcarriers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from ...arrays import steering
from ..linalg import energy
from .aperture import Aperture
from .band import squint_nodes

_ACCURACY = 0.3  # a scan only proposes points, so a bound this loose on its atoms is enough
_SNAP = 4  # subcarriers with no period of one window are rounded to a pitch that has this many: off by 0.4 rad at most


@dataclass(frozen=True)
class Scan:
    """|φᴴr|² / ‖φ‖² on the lattice of `lines`. Beams are formed on each subcarrier, and an FFT then finds the delays.

    Attributes:
        pilots: Xᴴ on each subcarrier, or on all of them at once; None for the identity.
        beams: conjugate responses at the R frequencies of `blend`, for each polarisation.
        weights: what each subcarrier is multiplied by: the blend, and the tone of the first delay.
        bins, size: where each subcarrier enters the FFT, and its length.
        norms: 1 / ‖φ‖, which no delay changes.
    """

    lines: tuple[Tensor, ...]
    pilots: Complex[Tensor, "batch subcarriers N T"] | None
    beams: Complex[Tensor, "beams RN"]
    weights: Complex[Tensor, "R K"]
    bins: Int[Tensor, " K"]
    size: int
    norms: Float[Tensor, "batch spatial"]

    @classmethod
    def of(
        cls, aperture: Aperture, lines: Sequence[Tensor], pilots: Complex[Tensor, "batch K T N"] | None, like: Tensor
    ) -> "Scan":
        """The scan of a link. `like` gives the complex dtype and the device."""
        (antennas, axes), band = aperture.places.shape, aperture.band
        stretch, blend = squint_nodes(aperture, 1, _ACCURACY)
        points = torch.cartesian_prod(*lines[:axes]).reshape(-1, 1, axes) * stretch[:, None]
        beams = steering(-aperture.places, points.to(like.real)) / math.sqrt(antennas)
        if aperture.masks is not None:
            beams = (beams[:, None] * aperture.masks.to(like.device)[:, None]).flatten(0, 1)
        weights, bins, size = blend, torch.zeros(1, dtype=torch.long, device="cpu"), 1
        if band is not None:
            windows, delays = 1 if band.periodic else _SNAP, lines[-1]
            bins, size = ((band.places - band.places.min()) * windows).round().long(), len(delays) * windows
            # Rounding is exact in the middle of the window, so that it errs by half as much at the ends.
            cycles = band.places * delays.mean() + bins / windows * (delays[0] - delays.mean())
            weights = blend * torch.polar(torch.ones_like(cycles), 2 * math.pi * cycles)
        norms = energy(beams).mean(1)[None]
        if pilots is not None:
            rows = pilots.flatten(1, 2) / math.sqrt(pilots.shape[1])
            if rows.shape[1] > antennas:
                rows = torch.linalg.qr(rows, mode="r").R
            norms = energy(beams.flatten(0, 1) @ rows.mH).unflatten(1, beams.shape[:2]).mean(2)
        norms = norms.unflatten(1, (len(points), -1)).mean(2) * aperture.subcarriers
        norms = (norms + 0.01 * norms.mean(1, keepdim=True)).rsqrt()  # lest what the pilots barely see be blown up
        adjoint = None if pilots is None else pilots.mH.resolve_conj()
        lines = tuple(line.to(like.real) for line in lines)
        return cls(lines, adjoint, beams.flatten(1), weights.to(like), (bins % size).to(like.device), size, norms)

    def select(self, channels: Tensor) -> "Scan":
        """The scan of some of the channels."""
        if self.pilots is None or len(self.pilots) == 1:
            return self
        return replace(self, pilots=self.pilots[channels], norms=self.norms[channels])

    def __call__(self, residual: Complex[Tensor, "B TK M"]) -> Float[Tensor, "B *lattice"]:
        """The power that each point would explain, summed over polarisations and observations."""
        batch, _, observations = residual.shape
        at_elements = residual.unflatten(1, (-1, len(self.bins))).transpose(1, 2)  # [B, K, T, M]
        if self.pilots is not None and self.pilots.shape[1] == 1:
            at_elements = (self.pilots[:, 0] @ residual.reshape(batch, at_elements.shape[2], -1)).unflatten(
                2, (-1, observations)
            )
            at_elements = at_elements.transpose(1, 2)
        elif self.pilots is not None:
            at_elements = self.pilots @ at_elements
        weighted = at_elements.permute(0, 2, 3, 1)[:, None] * self.weights[:, None, None]  # [B, R, N, M, K]
        beams = (self.beams @ weighted.flatten(3).flatten(1, 2)).reshape(batch, self.norms.shape[1], -1, len(self.bins))
        beams = beams * self.norms[:, :, None, None]
        shape = [len(line) for line in self.lines]
        if self.size > 1:
            beams = beams.new_zeros(*beams.shape[:3], self.size).index_add_(3, self.bins, beams)
            beams = torch.fft.ifft(beams, norm="forward")[..., : shape[-1]]
        return torch.addcmul(beams.real.square(), beams.imag, beams.imag).sum(2).reshape(batch, *shape)

    def points(self, indices: Int[Tensor, "B L"]) -> Float[Tensor, "B L D"]:
        """The coordinates of entries of the flattened lattice."""
        places = torch.unravel_index(indices, [len(line) for line in self.lines])
        return torch.stack([line[place] for line, place in zip(self.lines, places, strict=True)], dim=-1)


def peaks(power: Float[Tensor, "B *lattice"], count: int) -> tuple[Float[Tensor, "B L"], Int[Tensor, "B L"]]:
    """The heights and flat indices of the `count` highest local maxima; heights of −inf if there are fewer."""
    highest = power
    for axis in range(1, power.ndim):
        highest = torch.maximum(highest, torch.maximum(highest.roll(1, axis), highest.roll(-1, axis)))
    heights, indices = power.masked_fill(power != highest, -math.inf).flatten(1).topk(min(count, power[0].numel()))
    return heights, indices
