"""The range of delays follows the data. Delay is periodic, so a channel is moved until no paths lie across the cut."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from ..base.linalg import energy
from .problem import Problem

_EARLIEST = -0.3  # of the window: the strongest path is taken to lie from here on, and not a window later
_LEAD = 0.15  # of the window: where all is quiet, the cut comes so far before the strongest path
_QUIET = 1e-5  # of the peak, above the floor: the default cut may pass through so much


@torch.no_grad()
def delay_shifts(problem: Problem) -> Float[Tensor, " B"] | None:
    """How many seconds later than by default each channel's range should lie. None if none should, or it is stated."""
    band = problem.band
    if band is None or band.stated or (cells := band.coordinates[0].cells) < 6:
        return None
    sensing, y = problem.pattern.sensing(problem.aperture), problem.y.to(torch.complex128)
    sensing = sensing.to(y)
    size, cut = band.scan_size(round(2 * cells)), band.ranges[0][0]
    places = cut + torch.arange(size, dtype=torch.float64, device="cpu") / size
    taper = (band.places[:, 0] * (math.pi / 2.1 / band.places.abs().max())).cos().square().to(y)  # against side lobes
    lines = sensing.adjoint(sensing.flattened(y)).flatten(1, -2) * taper
    power = energy(band.scanner([places], y)(lines).mT.contiguous())
    floor, places = power.quantile(0.15, 1, keepdim=True), places.to(power.device)
    peak, where = power.max(1, keepdim=True)
    strongest = (places[where] - _EARLIEST) % 1 + _EARLIEST
    # Noise spreads a sum of n powers by 1 / √n of its mean.
    quiet = floor * (1 + 8 / lines.shape[1] ** 0.5) + _QUIET * peak
    level = (power.maximum(power.roll(1, 1)).maximum(power.roll(-1, 1)) / quiet.clamp(min=1e-300)).clamp(min=1).log()
    lead = (strongest - places) % 1
    best = (level + (lead - _LEAD).abs()).masked_fill(lead > 0.5, math.inf).argmin(1, keepdim=True)
    clear = peak > 2 * floor * (1 + 8 / lines.shape[1] ** 0.5)
    moves = clear & ((strongest < cut + 0.02) | (level[:, :1] > level.gather(1, best) + 0.5))
    shifts = (strongest - lead.gather(1, best) - cut) * band.window * moves
    return shifts[:, 0] if moves.any() else None
