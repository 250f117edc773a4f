"""The elements' gains: estimate the channels with the gains so far, and then solve for the gains by least squares."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from jaxtyping import Complex
from torch import Tensor

from .._base.linalg import mean_power
from ..arrays import Array, steering
from ..model.measurement import Measurement
from ..model.pilots import through_beams, through_pilots
from .covariance import grouped
from .delays import undelayed
from .estimator import through_gains


def refine(
    estimator: Any,
    parts: Sequence[Measurement],
    gains: Tensor,
    rounds: int,
    settled: float,
    tick: Callable[[], Any],
    delays: Tensor | None = None,
) -> tuple[Tensor, Tensor | None]:
    """Gains of unit mean power, after `rounds` rounds or once their mean squared change is below `settled`.

    The `delays` are refined with them, if there are any.
    """
    offsets, last = parts[0].subcarriers, gains.new_zeros(1 + (delays is not None), len(gains))
    band = (0.0, 1.0) if offsets is None or delays is None else (float(offsets.mean()), float(offsets.std()))
    for done in range(1, rounds + 1):
        gains = gains / gains.abs().square().mean().sqrt()
        terms = (
            _equations(estimator, undelayed(part, delays), gains, None if delays is None else band) for part in parts
        )
        normal, right = (torch.stack(own).sum(0) for own in zip(*terms, strict=True))
        ridge = 1e-3 * normal[0].diagonal().mean() * torch.eye(len(gains)).to(normal)
        step = torch.linalg.solve(normal + ridge, right[..., None])[..., 0]
        step = step - step.mean(1, keepdim=True)  # a common factor or delay is the channels' to take
        step[1:] = 1j * step[1:].imag
        # The paths absorb much of the error, and of a smooth one nearly all, so plain steps are too short.
        last = 1.7 * step + 0.7 * (torch.linalg.vecdot(last, step).real > 0)[:, None] * last
        change = last * (0.7 / last.abs().clamp(min=0.7))
        gains = gains * (1 + change[0])
        if delays is not None:
            delays = delays - change[1].imag.cpu() / (2 * math.pi * band[1])
            gains = gains * (-change[1] * band[0] / band[1]).exp()
        tick()
        if last.abs().square().mean(1).sum() < settled:
            for _ in range(rounds - done):
                tick()
            break
    return gains / gains.abs().square().mean().sqrt(), delays


def unexplained(estimator: Any, parts: Sequence[Measurement], gains: Tensor) -> float:
    """The sum over the captures of the logarithm of their noise level, as the estimator finds it."""
    return sum(float(_fitted(estimator, part, gains)[2].log().sum()) for part in parts)


def _fitted(estimator: Any, part: Measurement, gains: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The channels at the pilots and the residuals, both `grouped`, and the noise variances."""
    part = part.at_the_pilots()
    part.blind = True  # until the gains are right, their error is noise too
    estimate = through_gains(estimator, part, gains)
    h = through_beams(part.user_beams, estimate.channel.to(torch.complex128))
    h, residual = grouped(h, part.X), grouped(part.y - through_pilots(part.X.to(h), h), part.X)
    least = mean_power(residual) + 1e-9 * mean_power(part.y)
    return h, residual, least if estimate.noise_variance is None else torch.maximum(estimate.noise_variance, least)


def _equations(
    estimator: Any, part: Measurement, gains: Tensor, band: tuple[float, float] | None
) -> tuple[Complex[Tensor, "orders N N"], Complex[Tensor, "orders N"]]:
    """The normal equations for the gains' relative change; and with the `band`'s middle and width, for its slope.

    Captures count by how well their paths explain them.
    """
    h, residual, noise = _fitted(estimator, part, gains)
    X, power = part.X.to(h), mean_power(part.y)
    roots = (noise + 0.3 * (noise / power).median() * power).rsqrt()[:, None, None, None]
    tilts: list[Tensor | float] = [1.0]
    if band is not None:
        assert part.subcarriers is not None
        tilts.append(grouped(((part.subcarriers - band[0]) / band[1]).expand(1, 1, *part.y.shape[2:]), X).to(h))
    normal, right = zip(*(_normal(X, h * roots * tilt, residual * roots) for tilt in tilts), strict=True)
    return torch.stack(normal), torch.stack(right)


def _normal(X: Tensor, h: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    if X.ndim == 4:
        rows = (X[:, :, :, None] * h.mT[:, :, None]).flatten(0, 3)
        return rows.mH @ rows, rows.mH @ residual.flatten()
    h, residual = h[:, 0], residual[:, 0]
    return ((X.mH @ X) * (h.conj() @ h.mT)).sum(0), (h.conj() * (X.mH @ residual)).sum((0, 2))


def nearest_to_ideal(gains: Complex[Tensor, " N"], array: Array) -> Complex[Tensor, " N"]:
    """Captures cannot show a common factor, or a linear phase, which only shifts every direction.

    If the phases are roughly linear, this takes that slope out, and the directions are about the true ones.
    """
    places = array.in_wavelengths().to(gains.device)
    best, reach = places.new_zeros(array.dimensions), 1.0
    counts = (4 * (places.amax(0) - places.amin(0)) + 4).ceil().long().tolist()
    for _ in range(6):
        lines = [torch.linspace(-reach, reach, 2 * count + 1, dtype=places.dtype).to(places) for count in counts]
        shifts = best + torch.cartesian_prod(*lines).reshape(-1, array.dimensions)
        sums = torch.cat([steering(places, part) @ gains for part in shifts.split(1024)])
        # Of shifts that the array cannot tell apart, the least.
        best = shifts[(sums.abs() * (1 - 1e-3 * (reach == 1) * shifts.square().sum(1))).argmax()]
        reach, counts = reach / min(counts), [4] * len(counts)
    turned = gains * steering(places, best)
    gains = turned if turned.sum().abs() > 0.6 * gains.abs().sum() else gains
    return gains * (gains.sum() + 1e-30).sgn().conj()
