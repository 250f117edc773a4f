"""Where learning starts: rough gains and delays, and the linear phase that captures cannot show."""

import math
from collections.abc import Iterator, Sequence

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..arrays import Array, steering
from ..baselines.least_squares import at_the_pilots
from ..model.measurement import Measurement
from ..model.pilots import as_columns
from .real_array import undelayed
from .site import Site

_PLAIN = 0.2  # resolution cells: delays that differ by less are left to the rounds
_ODDS = 3.5  # the log of the odds that phases are roughly linear, and do not only seem so


def first_guesses(parts: Sequence[Measurement]) -> Iterator[Site]:
    """Gains of 1; and since many captures come from much the same direction, the phases of their first eigenvector."""
    array, delays = parts[0].geometry, _rough_delays(parts)
    yield Site(torch.ones(array.antennas), array, delays=delays)
    channels = (as_columns(at_the_pilots(undelayed(part, delays))) for part in parts)
    covariance = torch.stack([torch.einsum("bnk,bmk->nm", h, h.conj()) for h in channels]).sum(0)
    phases = torch.linalg.eigh(covariance).eigenvectors[:, -1].angle()
    yield Site(torch.polar(covariance.diagonal().real.sqrt(), phases), array, delays=delays)


def _rough_delays(parts: Sequence[Measurement]) -> Float[Tensor, " N"] | None:
    """Where the pilots determine every antenna: the lag at which its response is most like the strongest one's."""
    part = max(parts, key=len)[:64]
    if not part.wideband or part.y.shape[1] < part.antennas:
        return None
    assert part.subcarriers is not None
    h = at_the_pilots(part).reshape(len(part), part.antennas, -1, len(part.subcarriers))[:, :, :4]
    h = h.to("cpu", torch.complex128)
    h, offsets = h / h.flatten(1).norm(dim=1)[:, None, None, None], part.subcarriers
    cell, cells = 1 / float(offsets.max() - offsets.min()), min(16, len(offsets) // 4)
    lags = torch.arange(-8 * cells, 8 * cells + 1, dtype=torch.float64) * (cell / 8)
    products = h * h[:, h.abs().square().sum((0, 2, 3)).argmax(), None].conj()
    delays = lags[(products @ torch.exp(2j * math.pi * offsets[:, None] * lags)).abs().square().sum((0, 2)).argmax(1)]
    return delays - delays.median() if delays.max() - delays.min() > _PLAIN * cell else None


def turned_to_face_the_users(site: Site, directions: Float[Tensor, "paths D"]) -> Site:
    """A linear phase in the gains only shifts every direction, and a common factor does nothing.

    If the phases are roughly linear, this takes that slope out, and the directions are about the true ones. Otherwise
    it puts their mean at broadside, so that they stay where an estimator looks for them.
    """
    array, gains = site.array, site.gains
    assert array is not None
    places = array.in_wavelengths()
    turned = gains * steering(places, _most_coherent_shift(gains, array))
    coherence = turned.sum().abs().square() / (len(gains) * gains.abs().square().sum())
    cells = (2 * (places.amax(0) - places.amin(0)) + 1).prod()
    if -(len(gains) - 1) * (1 - coherence).clamp(min=1e-12).log() < cells.log() + _ODDS:
        turned = gains * steering(places, directions.mean(0).nan_to_num(0))
    return Site(turned * (turned.sum() + 1e-30).sgn().conj(), array, delays=site.delays)


def _most_coherent_shift(gains: Complex[Tensor, " N"], array: Array) -> Float[Tensor, " D"]:
    """By a search on ever finer lattices."""
    places = array.in_wavelengths()
    best, reach = places.new_zeros(array.dimensions), 1.0
    counts = (4 * (places.amax(0) - places.amin(0)) + 4).ceil().long().tolist()
    for _ in range(6):
        lines = [torch.linspace(-reach, reach, 2 * count + 1, dtype=places.dtype).to(places) for count in counts]
        shifts = best + torch.cartesian_prod(*lines).reshape(-1, array.dimensions)
        sums = torch.cat([steering(places, part) @ gains for part in shifts.split(1024)])
        # Of shifts that the array cannot tell apart, the least.
        best = shifts[(sums.abs() * (1 - 1e-3 * (reach == 1) * shifts.square().sum(1))).argmax()]
        reach, counts = reach / min(counts), [4] * len(counts)
    return best
