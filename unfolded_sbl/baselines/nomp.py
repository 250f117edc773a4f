"""Newtonised orthogonal matching pursuit (Mamandipoor, Ramasamy and Madhow, 2016)."""

import math
from dataclasses import dataclass, replace

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..errors import InputError, check_count
from ..estimate import Estimate, shaped_gains
from ..measurement import Measurement
from ..sbl.geometry.aperture import Aperture
from ..sbl.geometry.grid import Grid, make_grid
from ..sbl.inference.link import Link, make_links
from ..sbl.inference.readout import plausible
from ..sbl.inference.state import widened
from ..sbl.linalg import energy
from .base import Baseline

_MOST_PATHS = 1024


@dataclass(frozen=True)
class _Problem:
    link: Link
    grid: Grid
    ridge: Float[Tensor, " B"]

    def fit(self, points: Float[Tensor, "B L D"]) -> tuple[Tensor, Tensor, Tensor]:
        """The gains, the residual, and the Gram matrix that gave them."""
        atoms, y = self.link.dictionary.at(points).columns, self.link.observations
        gram = atoms.gram + torch.diag_embed(self.ridge[:, None].expand(atoms.gram.shape[:2]))
        gains = torch.linalg.solve(gram, atoms.products(y))
        return gains, y - atoms.combine(gains), gram

    def refine(self, points: Float[Tensor, "B L D"], steps: int) -> tuple[Tensor, Tensor, Tensor]:
        """Damped Gauss-Newton steps on all points at once, the gains following by least squares."""
        current, damping = self.fit(points), torch.full_like(self.ridge, 0.02)
        batch, count, axes = points.shape
        for _ in range(steps):
            (gains, residual, gram), atoms = current, self.link.dictionary.at(points)
            slopes, size, ridge = atoms.derivatives, axes * count, self.ridge[:, None, None]
            shared = slopes.inner(atoms.columns)
            taken = torch.linalg.solve(gram, shared.mH).mH  # how the gains would follow each move
            pull, gains = slopes.products(residual) - taken @ (ridge * gains), gains.repeat(1, axes, 1)
            whole, free = (
                (part * (gains.conj() * gains.mT))
                .real.reshape(batch, size, -1, size, len(gains[0]) // size)
                .sum((2, 4))
                for part in (slopes.gram, slopes.gram - taken @ (shared + ridge * taken).mH)
            )
            pull = (pull * gains.conj()).real.reshape(batch, size, -1).sum(2)
            hessian = free + torch.diag_embed(damping[:, None] * whole.diagonal(dim1=1, dim2=2) + 1e-12)
            moved = self.grid.confine(points + torch.linalg.solve(hessian, pull).reshape(batch, axes, count).mT)
            trial = self.fit(moved)
            better = (energy(trial[1].mT) < energy(residual.mT))[..., None]
            points, *fitted = (
                torch.where(better, *pair) for pair in zip((moved, *trial), (points, *current), strict=True)
            )
            current, damping = (
                (fitted[0], fitted[1], fitted[2]),
                torch.where(better[:, 0, 0], damping / 3, damping * 10),
            )
        return points, current[0], current[1]


class NOMP(Baseline):
    """Adds the strongest path in the residual, refines every path off the grid, and repeats.

    The original refines one path at a time; this takes Newton steps on all at once, which suits a batch. Each gain is
    finally shrunk by its own Wiener factor.

    Args:
        false_alarm: it stops when noise alone would pass the strongest remaining path with this probability.
        oversampling: of the detection grid, for each axis; at least 2.
        refinements: Newton steps after each detection.
        budget: the share of y's degrees of freedom that the paths may use. A pursuit that needs more, with fewer
            pilots than antennas, could have fitted anything; it keeps the first half of its paths, and takes the
            rest of y for noise.
    """

    needs = ("noise level",)

    def __init__(
        self, false_alarm: float = 0.2, oversampling: float = 4, refinements: int = 4, budget: float = 0.7
    ) -> None:
        super().__init__()
        check_count("refinements", refinements, least=0)
        if not (0 < false_alarm < 1 and 0 < budget <= 1):
            raise InputError(f"false_alarm and budget must be between 0 and 1, not {false_alarm} and {budget}")
        self.false_alarm, self.oversampling, self.refinements = false_alarm, oversampling, refinements
        self.budget = budget

    def chunk_size(self, measurement: Measurement) -> int:
        places = math.prod(self.oversampling * axis.cells for axis in Aperture.of(measurement).ranges())
        return min(super().chunk_size(measurement), max(1, int(2**21 / max(places, 1))))

    def one(self, measurement: Measurement) -> Estimate:
        assert measurement.noise_variance is not None
        grid = make_grid("working_set", Aperture.of(measurement), oversampling=self.oversampling)
        (link,) = make_links(measurement, grid, None, self.dtype)
        unit = torch.where(link.observation_unit > 0, link.observation_unit, math.inf)
        noise = (measurement.noise_variance / unit.square() / link.antennas).clamp(1e-10, 1e6) * link.antennas
        like = link.observations.real
        points, gains, noise = self._pursue(link, replace(grid, start=grid.start.to(like)), noise.to(like))
        gains = _shrunk(link, points, gains, noise)
        channel = link.responses.at(points).columns.combine(gains)
        scale = (plausible(energy(channel.mT)[:, 0] / channel.shape[1]) * link.channel_unit).to(like)[:, None, None]
        paths, gains = link.aperture.paths(points), (gains * scale).reshape(*points.shape[:2], -1)
        return Estimate(
            channel=(channel * scale).reshape(measurement.channel_shape),
            directions=paths.directions,
            gains=shaped_gains((gains * paths.factors[..., None]).to(gains), measurement),
            delays=paths.delays,
            distances=paths.distances,
        )

    def _threshold(self, link: Link) -> float:
        """In units of the noise variance."""
        others = link.aperture.ranges()[link.aperture.positions.shape[1] :]
        trials = link.antennas / link.dictionary.polarisations * math.prod(max(1, axis.cells) for axis in others)
        level = -math.log(-math.expm1(math.log1p(-self.false_alarm) / trials))
        return level + (link.dictionary.polarisations - 1) * math.log1p(level + math.log1p(level))

    def _pursue(self, link: Link, grid: Grid, noise: Float[Tensor, " B"]) -> tuple[Tensor, Tensor, Tensor]:
        """The paths' points and gains, and the noise level that they leave."""
        (batch, length, _), columns = link.observations.shape, link.dictionary.polarisations
        unknowns, threshold = link.antennas * link.aperture.subcarriers, noise * self._threshold(link)
        cost = columns + grid.dimensions / 2  # complex numbers that a path takes
        most = max(1, min(int(min(length, unknowns) / cost), _MOST_PATHS))
        most = min(most, int(self.budget * length / cost) + 1) if length < unknowns else most
        points, gains = noise.new_zeros(batch, 1, grid.dimensions), link.observations.new_zeros(batch, columns, 1)
        running, residual = torch.arange(batch, device=noise.device), link.observations
        for count in range(most + 1):
            # What is still unexplained counts as noise, against paths that share the power of y. That keeps
            # paths that the pilots barely see, or that nearly coincide, from taking huge gains.
            unexplained = energy(residual[..., 0]) / max(1, length - cost * count)
            ridge = (count + 1) * torch.maximum(unexplained, noise[running]) / link.antennas + 1e-5 * length
            if count == (most + 1) // 2:  # chosen to fit y, the paths leave less than they fail to explain
                early = points.clone(), gains.clone(), noise.index_copy(0, running, 4 * unexplained)
            assert link.scan is not None
            peak, where = link.scan(residual).flatten(1).max(1)
            found, new = peak > threshold[running], link.scan.points(where[:, None])
            running, link = running[found], link if found.all() else link.select(found)
            if count == most or not found.any():
                break
            points, gains = widened(points, count + 1), widened(gains, (count + 1) * columns)
            points[running, count] = new[found, 0]
            problem = _Problem(link, grid, ridge[found])
            points[running], gains[running], residual = problem.refine(points[running], self.refinements)
        if length < unknowns and len(running) > 0:
            for values, before in zip((points, gains), early, strict=False):
                values[running] = widened(before, values.shape[1])[running]
            noise[running] = early[2][running]
        return points, gains, noise


def _shrunk(link: Link, points: Tensor, gains: Complex[Tensor, "B L 1"], noise: Tensor) -> Tensor:
    """The posterior mean of the gains, twice taking their own powers as the prior."""
    atoms, fitted = link.dictionary.at(points).columns, gains.to(torch.complex128)
    gram, drive = atoms.gram.to(fitted), atoms.products(link.observations).to(fitted)
    gram.diagonal(dim1=1, dim2=2).mul_(1 + 16 * torch.finfo(gains.dtype).eps)
    for _ in range(2):
        scale = fitted.abs()
        loaded = scale * gram * scale.mT + torch.diag_embed(noise[:, None].expand(gains.shape[:2]))
        fitted = scale * torch.linalg.solve(loaded, scale * drive)
    return fitted.to(gains)
