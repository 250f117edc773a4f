"""Newtonised orthogonal matching pursuit (Mamandipoor, Ramasamy and Madhow, 2016)."""

import math

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .._base.devices import chunk_entries
from .._base.errors import InputError, check_count
from .._base.linalg import energy
from ..algebra.least_squares_paths import PathFit
from ..algebra.link import Link
from ..model.estimate import Estimate
from ..model.measurement import Measurement
from ..model.path_fields import path_fields, phases_as_reported
from ..model.problem import Problem
from ..sbl.readout.units import gains_of
from ..sbl.readout.weights import energy_cap
from ..sbl.rescaling import downlink
from ..sbl.state import widened
from ..sbl.supports.choosing import working_set
from ..sbl.supports.support import Support
from .base import Baseline

_MOST_PATHS = 1024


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

    needs, takes_shared_pilots = ("noise level",), True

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
        places = math.prod(self.oversampling * axis.cells for axis in measurement.aperture().coordinates)
        scanned = 4 * chunk_entries(measurement.y.device) / max(places, 1)
        return min(super().chunk_size(measurement), max(1, int(scanned)))

    def one(self, measurement: Measurement) -> Estimate:
        assert measurement.noise_variance is not None
        grid = working_set(measurement.aperture(), None, self.oversampling)
        link = downlink(Problem.of(measurement, self.dtype), grid)
        unit = torch.where(link.observation_unit > 0, link.observation_unit, math.inf)
        noise = (measurement.noise_variance / unit.square() / link.antennas).clamp(1e-10, 1e6) * link.antennas
        like = link.observations.real
        points, gains, noise = self._pursue(link, grid.to(like), noise.to(like))
        gains = _shrunk(link, points, gains, noise)
        channel = link.responses.at(points).columns.combine(gains)
        scale = energy_cap(energy(channel.flatten(1)) / channel[0].numel())[:, None, None]
        channel = link.outputs.shaped(channel * scale * link.channel_unit.to(like)[:, None, None])
        values, phases = link.aperture.meaning(points)
        phases = phases_as_reported(link.aperture, values, phases, self.dtype)
        return Estimate(channel, **path_fields(values, gains_of(link, gains * scale, phases), self.dtype))

    def _threshold(self, link: Link) -> float:
        """In units of the noise variance."""
        others = link.aperture.coordinates[sum(own.middle == 0 for own in link.aperture.axes[0].coordinates) :]
        trials = link.antennas / link.dictionary.gains * math.prod(max(1, axis.cells) for axis in others)
        chance, draws = (
            -math.expm1(math.log1p(-self.false_alarm) / trials),
            link.dictionary.gains * link.sensing.observations,
        )
        if draws > 2:
            from scipy.special import gammainccinv  # slow to load

            return float(gammainccinv(draws, chance))
        level = -math.log(chance)
        return level + (draws - 1) * math.log1p(level + math.log1p(level))

    def _pursue(self, link: Link, grid: Support, noise: Float[Tensor, " B"]) -> tuple[Tensor, Tensor, Tensor]:
        """The paths' points and gains, and the noise level that they leave."""
        (batch, length, observations), columns = link.observations.shape, link.dictionary.gains
        unknowns, threshold = link.sensing.entries, noise * self._threshold(link)
        cost = columns + grid.dimensions / 2 / observations  # complex numbers that a path takes of each
        most = max(1, min(int(min(length, unknowns) / cost), _MOST_PATHS))
        most = min(most, int(self.budget * length / cost) + 1) if length < unknowns else most
        points, gains = (
            noise.new_zeros(batch, 1, grid.dimensions),
            link.observations.new_zeros(batch, columns, observations),
        )
        running, residual = torch.arange(batch, device=noise.device), link.observations
        for count in range(most + 1):
            # What is still unexplained counts as noise, against paths that share the power of y. That keeps
            # paths that the pilots barely see, or that nearly coincide, from taking huge gains.
            unexplained = energy(residual.flatten(1)) / observations / max(1, length - cost * count)
            ridge = (count + 1) * torch.maximum(unexplained, noise[running]) / link.antennas + 1e-5 * length
            if count == (most + 1) // 2:  # chosen to fit y, the paths leave less than they fail to explain
                early = points.clone(), gains.clone(), noise.index_copy(0, running, 4 * unexplained)
            assert link.scan is not None
            power, chosen = link.scan(residual)
            peak, where = power.flatten(1).max(1)
            found, new = peak > threshold[running], link.scan.points(where[:, None], chosen)
            running, link = running[found], link if found.all() else link.select(found)
            if count == most or not found.any():
                break
            points, gains = widened(points, count + 1), widened(gains, (count + 1) * columns)
            points[running, count] = new[found, 0]
            problem = PathFit(link.dictionary, link.observations, ridge[found], lambda _, moved: grid.confine(moved))
            points[running], gains[running], residual = problem.refine(points[running], self.refinements)
        if length < unknowns and len(running) > 0:
            for values, before in zip((points, gains), early, strict=False):
                values[running] = widened(before, values.shape[1])[running]
            noise[running] = early[2][running]
        return points, gains, noise


def _shrunk(link: Link, points: Tensor, gains: Complex[Tensor, "B L M"], noise: Tensor) -> Tensor:
    """The posterior mean of the gains, twice taking their own powers as the prior."""
    atoms, fitted = link.dictionary.at(points).columns, gains.to(torch.complex128)
    gram, drive = atoms.gram.to(fitted), atoms.products(link.observations).to(fitted)
    gram.diagonal(dim1=1, dim2=2).mul_(1 + 16 * torch.finfo(gains.dtype).eps)
    for _ in range(2):
        scale = (energy(fitted) / fitted.shape[2]).sqrt()[..., None]
        loaded = scale * gram * scale.mT + torch.diag_embed(noise[:, None].expand(gains.shape[:2]))
        fitted = scale * torch.linalg.solve(loaded, scale * drive)
    return fitted.to(gains)
