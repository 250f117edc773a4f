"""Newtonised orthogonal matching pursuit (Mamandipoor, Ramasamy and Madhow, 2016)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..arrays import steering
from ..errors import InputError, check_count
from ..estimate import Estimate
from ..measurement import Measurement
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

    The original refines one path at a time; this takes Newton steps on all at once, which suits a batch.

    Args:
        false_alarm: it stops when noise alone would pass the strongest remaining path with this probability.
        oversampling: of the detection grid, for each axis.
        refinements: Newton steps after each detection.
    """

    needs = ("noise level",)

    def __init__(self, false_alarm: float = 0.5, oversampling: float = 4, refinements: int = 4) -> None:
        super().__init__()
        check_count("refinements", refinements, least=0)
        if not 0 < false_alarm < 1:
            raise InputError(f"false_alarm must be between 0 and 1, not {false_alarm}")
        self.false_alarm, self.oversampling, self.refinements = false_alarm, oversampling, refinements

    def solve(self, y: Tensor, X: Tensor, noise_variance: Tensor | None, measurement: Measurement) -> Estimate:
        assert noise_variance is not None
        array, (batch, pilots, antennas) = measurement.array, X.shape
        y, X, noise = y.to(self.dtype), X.to(self.dtype), noise_variance.to(self.dtype.to_real())
        grid, places = lattice_atoms(array, None, self.oversampling)
        beams, places = grid.conj().to(X) @ X.mH, places.to(noise)
        beams = beams * (energy(beams) + 1e-3 * pilots * antennas).rsqrt()[..., None]
        threshold = noise * -math.log(1 - (1 - self.false_alarm) ** (1 / antennas))
        # The ridge is that of a prior as wide as the whole channel: it only steadies paths that nearly coincide.
        problem = _Problem(y, X, antennas * (noise + 1e-5 * pilots), array.in_wavelengths().to(noise))

        most = max(1, min(pilots, antennas) * 2 // (2 + array.dimensions))  # a path takes 2 + D real numbers
        directions, gains = noise.new_zeros(batch, most, array.dimensions), y.new_zeros(batch, most)
        running, residual = torch.arange(batch, device=y.device), y
        for count in range(1, most + 1):
            peak, where = energy(thin_product(beams, residual[..., None])).max(1)
            found = peak > threshold[running]
            if not found.any():
                break
            if not found.all():
                running, beams, problem = running[found], beams[found], problem.select(found)
            directions[running, count - 1] = places[where[found]]
            refined, fitted, residual = problem.refine(directions[running, :count], self.refinements)
            directions[running, :count], gains[running, :count] = refined, fitted
        return Estimate((gains[:, None] @ steering(array.in_wavelengths(), directions))[:, 0], directions, gains)
