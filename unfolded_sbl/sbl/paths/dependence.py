"""Snapshots that a radio has filtered, and not decimated, depend on each other. They show less than they seem to."""

import torch
from jaxtyping import Float
from torch import Tensor

from ..._base.linalg import energy
from ...algebra.likelihood import Placed

_SURE = 4  # standard errors by which the spectrum must be uneven: fewer would also discount independent snapshots


def dependence(paths: Placed) -> Float[Tensor, " B"]:
    """How many snapshots are worth one independent one: Σ |ρ|² over the lags of the residual's autocorrelation.

    That is M times the sum of squares of its spectrum, scaled to a sum of 1.
    """
    (batch, length, snapshots), columns = paths.residual.shape, paths.projection.shape[1]
    if min(length, snapshots - 1) <= columns:
        return paths.residual.real.new_ones(batch)
    # What varies as the paths do may be their distortion, and a carrier's would look like a narrow filter's noise.
    signals = torch.linalg.qr(paths.projection.mH).Q
    spectrum = energy(torch.fft.fft(paths.residual - paths.residual @ signals @ signals.mH).mT)
    squares = spectrum.square().sum(1) / spectrum.sum(1).square().clamp(min=1e-300)
    rows, free = length - columns, snapshots - columns
    found = free * squares / (1 + 1 / rows)  # by chance, the spectrum of so many rows is that much more uneven
    return found.where(found > 1 + _SURE * 2 / ((rows + 1) * free**0.5), 1).clamp(max=free)
