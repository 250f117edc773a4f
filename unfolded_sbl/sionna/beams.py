"""Whether the pilots show directions at all. Sionna's TDL channels have antennas, but no geometry."""

import math

import torch
from jaxtyping import Bool
from torch import Tensor

from ..arrays import steering
from ..axes.axis import lattice
from ..model.measurement import Measurement

_CELLS = 32  # the strongest delays are looked at
_ABOVE_NOISE = 4


@torch.no_grad()
def shows_no_directions(measurement: Measurement) -> Bool[Tensor, " B"]:
    """Where the power at each delay is likelier to be spread evenly over the antennas than to have a strongest beam.

    A beam costs the log of their number. Only delays that stand clear of the noise count, so a weak channel keeps its
    array.
    """
    y, antennas = measurement.y, measurement.aperture().axes[0]
    if not antennas.ranges or measurement.noise_variance is None:
        return torch.zeros(len(y), dtype=torch.bool, device=y.device)
    taper = torch.hann_window(y.shape[-1] + 2, periodic=False, dtype=y.real.dtype, device=y.device)[1:-1]
    by_delay = torch.fft.ifft(y[:, :, 0, 0] * (taper / taper.norm()), norm="forward")
    power, cells = by_delay.abs().square().mean(1).topk(min(_CELLS, y.shape[-1]))
    vectors = by_delay.take_along_dim(cells[:, None], 2).mT

    lines = [
        torch.linspace(low, high, math.ceil(4 * own.cells), dtype=torch.float64, device="cpu")
        for (low, high), own in zip(antennas.ranges, antennas.coordinates, strict=True)
    ]
    beams = steering(antennas.places, lattice(lines)).to(y)
    masks = antennas.masks(y.device)
    parts = vectors[:, :, None] if masks is None else vectors[:, :, None] * masks
    gains, size = parts.shape[2], antennas.size
    if size <= gains:
        return torch.zeros(len(y), dtype=torch.bool, device=y.device)
    strongest = (parts @ beams.mH).abs().square().sum(2).amax(2) * (gains / size)
    share = (strongest / (size * power).clamp(min=1e-30)).clamp(1e-6, 1 - 1e-6)
    likelier = -gains * (share * size / gains).log() - (size - gains) * ((1 - share) * size / (size - gains)).log()
    cost = math.log(2 * size / gains)
    counts = power > _ABOVE_NOISE * measurement.noise_variance[:, None]
    return ((likelier - cost) * counts).sum(1) < 0
