"""A site's covariance across the antennas, learned from y and X alone, and the blend of its LMMSE with the paths."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .._base.linalg import mean_power
from .._base.records import altered
from ..model.estimate import Estimate
from ..model.measurement import Measurement
from .real_array import undelayed, with_delays
from .site import Site

_ROUNDS = 20
_MOST_ROWS = 128  # of X in one capture; more subcarriers say little more about the antennas
_NOISE_STARTS = (1e-3, 0.3)  # noise and a white part of R look much alike, so either keeps what it starts with


def with_covariance(site: Site, fit: Sequence[Measurement], check: Sequence[Measurement]) -> Site:
    """With that of the channels in `fit`, which does not yet have any weight."""
    fitted, checked = (list(snapshots([undelayed(part, site.delays) for part in parts])) for parts in (fit, check))
    covariance, noise = learn_covariance(fitted, checked)
    return altered(site, covariance=covariance.cpu(), noise=noise)


def blended(paths: Estimate, measurement: Measurement, site: Site) -> Estimate:
    """The estimate from `paths`, with the site's share of the linear one."""
    # The covariance is that of the station's antennas, so it can neither undo the user's beams nor predict.
    serves = measurement.user_beams is None and measurement.output_times is None
    if site.covariance is None or site.weight == 0 or not serves:
        return paths
    channel, variance = linear_estimate(undelayed(measurement, site.delays), site.covariance, site.noise)
    channel = with_delays(channel, site.delays, measurement.channel_subcarriers) if measurement.wideband else channel
    estimate = replace(paths, channel=paths.channel.lerp(channel.to(paths.channel), site.weight))
    if paths.error_variance is None or (expected := paths.expected_nmse) is None:
        return estimate
    # The covariance was learned on this hardware, and the network's forecast was not.
    trust, error = site.weight**0.5, variance.flatten(1).mean(1)
    own = error / (error + channel.abs().square().flatten(1).mean(1)).clamp(min=1e-300)
    return replace(
        estimate,
        expected_nmse=expected.lerp(own.to(expected), trust),
        error_variance=paths.error_variance.lerp(variance.to(paths.error_variance), trust),
    )


class Snapshots(NamedTuple):
    """Captures as groups of columns that share their X. Each capture has unit power, in y and in each row of X."""

    y: Complex[Tensor, "B groups T M"]
    X: Complex[Tensor, "#B #groups T N"]

    @classmethod
    def of(cls, part: Measurement, every: int = 1) -> tuple["Snapshots", Float[Tensor, " B"], Float[Tensor, " #B"]]:
        """Also the power that y and X had. Of pilots that differ by subcarrier, it takes one in `every`."""
        y, X = grouped(part.y, part.X).to(torch.complex128), part.X.to(torch.complex128)
        y, X = y[:, ::every], X[:, ::every] if X.ndim == 4 else X.reshape(-1, 1, *X.shape[-2:])
        heard, sent = mean_power(y).detach(), mean_power(X).detach() * X.shape[3]
        y = y * torch.where(heard > 0, heard, 1).rsqrt()[:, None, None, None]
        return cls(y, X * sent.rsqrt()[:, None, None, None]), heard, sent


def grouped(values: Complex[Tensor, "B rows ..."], X: Tensor) -> Complex[Tensor, "B groups rows M"]:
    """y or h, with a group for each subcarrier if the pilots differ on them."""
    return values.reshape(*values.shape[:2], -1, X.shape[1] if X.ndim == 4 else 1).movedim(3, 1)


def snapshots(parts: Sequence[Measurement]) -> Iterator[Snapshots]:
    """Those to learn from."""
    for part in parts:
        yield Snapshots.of(part, max(1, part.y[0].numel() // _MOST_ROWS))[0]


def learn_covariance(fit: Sequence[Snapshots], check: Sequence[Snapshots]) -> tuple[Complex[Tensor, "N N"], float]:
    """R with a unit mean diagonal, and the noise over the signal: of the steps on `fit`, the likeliest on `check`."""
    steps = (step for noise in _NOISE_STARTS for step in _climb(fit, noise))
    return max(steps, key=lambda step: sum(_likelihood(part, *step) for part in check))


def _climb(fit: Sequence[Snapshots], noise: float) -> Iterator[tuple[Tensor, float]]:
    """Each step solves R′ B R′ = R A R, with A = Σ Xᴴr rᴴX and B = Σ XᴴC⁻¹X.

    It is a majorisation of the likelihood, as EM is, but its steps do not shrink with T / N.
    """
    covariance = identity = torch.eye(fit[0].X.shape[3]).to(fit[0].y)
    for _ in range(_ROUNDS):
        parts = [_statistics(part, covariance, noise) for part in fit]
        A, B, a, b = (torch.stack(terms).sum(0) for terms in zip(*parts, strict=True))
        ridge = 1e-6 * B.diagonal().real.mean() * identity  # directions that no pilot reaches stay as they are
        root, inverse = _root(B + ridge)
        covariance = inverse @ _root(root @ covariance @ (A + ridge) @ covariance @ root)[0] @ inverse
        power = covariance.diagonal().real.mean()
        covariance = (covariance + covariance.mH) / (2 * power) + 1e-6 * identity
        noise = max(1e-4, noise * float((a / b).sqrt() / power))
        yield covariance, noise


def _root(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The square root and its inverse."""
    values, vectors = torch.linalg.eigh(matrix)
    roots = values.clamp(min=1e-14 * values[-1]).sqrt()
    return (vectors * roots) @ vectors.mH, (vectors / roots) @ vectors.mH


def _weighed(part: Snapshots, covariance: Tensor, noise: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
    """C⁻¹, r = C⁻¹y, and the factor on C that suits each capture."""
    inverse = torch.linalg.inv(part.X @ covariance @ part.X.mH + noise * torch.eye(part.y.shape[2]).to(part.y))
    residual = inverse @ part.y
    return inverse, residual, (part.y.conj() * residual).real.mean((1, 2, 3), keepdim=True).clamp(min=1e-300)


def _statistics(part: Snapshots, covariance: Tensor, noise: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A and B, and the same for the noise."""
    (y, X), (inverse, residual, scale) = part, _weighed(part, covariance, noise)
    residual, copies = residual * scale.rsqrt(), y.numel() / X[..., 0].numel()
    pulls, seen = (X.mH @ residual).mT.flatten(0, 2), X.flatten(0, 2).mH @ (inverse @ X).flatten(0, 2)
    trace = inverse.diagonal(dim1=2, dim2=3).real.sum()
    return pulls.T @ pulls.conj(), copies * seen, residual.abs().square().sum(), copies * trace


def _likelihood(part: Snapshots, covariance: Tensor, noise: float) -> float:
    inverse, _, scale = _weighed(part, covariance, noise)
    return part.y.numel() * float(inverse.slogdet().logabsdet.mean() / part.y.shape[2] - scale.log().mean())


def linear_estimate(measurement: Measurement, covariance: Tensor, noise: float) -> tuple[Tensor, Tensor]:
    """LMMSE on each subcarrier, and its error variance. `noise`, over the signal, serves where none is known."""
    part, heard, sent = Snapshots.of(measurement)
    covariance = covariance.to(part.y) / covariance.diagonal().real.mean()
    cross, levels = covariance @ part.X.mH, torch.full_like(heard, noise)
    if (known := measurement.known_noise) is not None:
        signal = torch.linalg.vecdot(part.X.conj(), cross.mT).real.mean((1, 2))
        levels = torch.where(known > 0, signal * known / torch.maximum(heard - known, 0.01 * known + 1e-300), levels)
    inverse, residual, scale = _weighed(part, covariance, levels.clamp(min=1e-8)[:, None, None, None])
    unit = (heard / sent)[:, None, None, None]
    channel = cross @ residual * unit.sqrt()
    left = (covariance.diagonal().real - torch.linalg.vecdot(cross, cross @ inverse).real).clamp(min=0)

    def shaped(values: Tensor) -> Tensor:
        values = values.movedim(1, 3).reshape(len(values), *measurement.sizes)
        for index, axis in enumerate(measurement.aperture().axes, 1):
            values = axis.carried(values.movedim(index, -1)).movedim(-1, index)
        return values

    return shaped(channel), shaped((left[..., None] * scale * unit).expand(channel.shape))
