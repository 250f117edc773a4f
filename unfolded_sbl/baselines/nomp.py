"""Newtonised orthogonal matching pursuit (Mamandipoor, Ramasamy and Madhow, 2016)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..arrays import steering
from ..errors import InputError, check_count
from ..estimate import Estimate
from ..measurement import Measurement
from ..sbl.inference.readout import plausible
from ..sbl.linalg import energy, thin_product
from .base import Baseline
from .l1 import lattice_atoms


@dataclass(frozen=True)
class _Problem:
    y: Tensor  # [B, T]
    X: Tensor  # [B, T, N]
    ridge: Tensor  # [B]
    positions: Tensor  # [N, D], in wavelengths

    def select(self, channels: Tensor) -> "_Problem":
        return _Problem(self.y[channels], self.X[channels], self.ridge[channels], self.positions)

    def fit(self, directions: Tensor) -> tuple[Tensor, ...]:
        """The gains, the residual, and the responses, atoms and Gram matrix that gave them."""
        responses = steering(self.positions, directions)
        atoms = (responses @ self.X.mT).mT
        gram = atoms.mH @ atoms
        gram.diagonal(dim1=1, dim2=2).add_(self.ridge[:, None])
        gains = torch.linalg.solve(gram, atoms.mH @ self.y[..., None])
        return gains[..., 0], self.y - (atoms @ gains)[..., 0], responses, atoms, gram

    def refine(self, directions: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor]:
        """Damped Gauss-Newton steps on all directions at once, the gains following by least squares."""
        current, damping = self.fit(directions), torch.full_like(self.ridge, 0.02)
        wavenumbers = (2 * math.pi * (self.positions - self.positions.mean(0))).T.to(self.ridge)
        for _ in range(steps):
            gains, residual, responses, atoms, gram = current
            turned = (-1j * gains[..., None] * responses)[:, :, None] * wavenumbers
            slopes = (turned.flatten(1, 2) @ self.X.mT).mT
            free = slopes - atoms @ torch.linalg.solve(gram, atoms.mH @ slopes)
            hessian = (free.mH @ free).real + torch.diag_embed(damping[:, None] * energy(slopes.mT) + 1e-12)
            step = torch.linalg.solve(hessian, (free.mH @ residual[..., None]).real).reshape(directions.shape)
            trial = self.fit(directions + step)
            better = energy(trial[1]) < energy(residual)
            directions = torch.where(better[:, None, None], directions + step, directions)
            current = tuple(
                torch.where(better.reshape(-1, *[1] * (old.ndim - 1)), new, old)
                for new, old in zip(trial, current, strict=True)
            )
            damping = torch.where(better, damping / 3, damping * 10)
        return directions, current[0], current[1]


class NOMP(Baseline):
    """Adds the strongest path in the residual, refines every path off the grid, and repeats.

    The original refines one path at a time; this takes Newton steps on all at once, which suits a batch. Each gain is
    finally shrunk by its own Wiener factor.

    Args:
        false_alarm: it stops when noise alone would pass the strongest remaining path with this probability.
        oversampling: of the detection grid, for each axis.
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

    def solve(self, y: Tensor, X: Tensor, noise_variance: Tensor | None, measurement: Measurement) -> Estimate:
        assert noise_variance is not None
        array, (batch, pilots, antennas) = measurement.array, X.shape
        y, X, noise = y.to(self.dtype), X.to(self.dtype), noise_variance.to(self.dtype.to_real())
        grid, places = lattice_atoms(array, None, self.oversampling)
        beams, places = grid.conj().to(X) @ X.mH, places.to(noise)
        norms = energy(beams)
        threshold = noise * -math.log(1 - (1 - self.false_alarm) ** (1 / antennas))
        problem = _Problem(y, X, noise, array.in_wavelengths().to(noise))

        cost = 1 + array.dimensions / 2  # complex numbers that a path takes
        most = max(1, int(min(pilots, antennas) / cost))
        most = min(most, int(self.budget * pilots / cost) + 1) if pilots < antennas else most
        directions, gains = noise.new_zeros(batch, most, array.dimensions), y.new_zeros(batch, most)
        running, residual, half = torch.arange(batch, device=y.device), y, (most + 1) // 2
        for count in range(most + 1):
            # What is still unexplained counts as noise, against paths that share the power of y. That keeps
            # paths that the pilots barely see, or that nearly coincide, from taking huge gains.
            unexplained = energy(residual) / max(1, pilots - cost * count)
            level = torch.maximum(unexplained, noise[running])
            problem = replace(problem, ridge=antennas * ((count + 1) * level + 1e-5 * pilots))
            if count == half:  # chosen to fit y, the paths leave less than they fail to explain
                early = running, directions.clone(), gains.clone(), noise.index_copy(0, running, 4 * unexplained)
            power = energy(thin_product(beams, residual[..., None]))
            peak, where = (power / (norms + 0.01 * pilots * antennas)).max(1)
            found = peak > threshold[running]
            if not found.all():
                running, beams, norms, problem = running[found], beams[found], norms[found], problem.select(found)
            if count == most or not found.any():
                break
            directions[running, count] = places[where[found]]
            refined, fitted, residual = problem.refine(directions[running, : count + 1], self.refinements)
            directions[running, : count + 1], gains[running, : count + 1] = refined, fitted
        if pilots < antennas and len(running) > 0:
            directions[running], gains[running], noise[running] = (values[running] for values in early[1:])
        responses = steering(array.in_wavelengths(), directions)
        gains = _shrunk(gains, responses @ X.mT, y, noise)
        gains = gains * plausible(energy((gains[:, None] @ responses)[:, 0]))[:, None]
        return Estimate((gains[:, None] @ responses)[:, 0], directions, gains)


def _shrunk(gains: Tensor, atoms: Tensor, y: Tensor, noise: Tensor) -> Tensor:
    """The posterior mean of the gains, twice taking their own powers as the prior."""
    atoms, y = atoms.to(torch.complex128), y.to(torch.complex128)
    gram, drive, fitted = atoms.conj() @ atoms.mT, atoms.conj() @ y[..., None], gains.to(atoms)
    for _ in range(2):
        scale = fitted.abs()[..., None]
        loaded = scale * gram * scale.mT + torch.diag_embed(noise[:, None].expand_as(gains))
        fitted = (scale * torch.linalg.solve(loaded, scale * drive))[..., 0]
    return fitted.to(gains)
