"""A few paths fitted to y by least squares, off any grid."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .._base.linalg import energy
from .dictionary import Dictionary


@dataclass(frozen=True)
class PathFit:
    """min ‖y − Φ(u) w‖² + `ridge` ‖w‖². `confine` maps the points before and after a step to those to try."""

    dictionary: Dictionary
    y: Complex[Tensor, "B T M"]
    ridge: Float[Tensor, " B"]
    confine: Callable[[Tensor, Tensor], Tensor]

    def fit(self, points: Float[Tensor, "B L D"]) -> tuple[Tensor, Tensor, Tensor]:
        """The weights, the residual, and the Gram matrix that gave them."""
        atoms = self.dictionary.at(points).columns
        gram = atoms.gram + torch.diag_embed(self.ridge[:, None].expand(atoms.gram.shape[:2]))
        weights = torch.linalg.solve(gram, atoms.products(self.y))
        return weights, self.y - atoms.combine(weights), gram

    def refine(self, points: Float[Tensor, "B L D"], steps: int) -> tuple[Tensor, Tensor, Tensor]:
        """The points, weights and residual after damped Gauss-Newton steps on all points at once."""
        current, damping = self.fit(points), torch.full_like(self.ridge, 0.02)
        for _ in range(steps):
            moved = self.confine(points, points + self._step(points, *current, damping))
            trial = self.fit(moved)
            better = (energy(trial[1].flatten(1)) < energy(current[1].flatten(1)))[:, None, None]
            points, *kept = (
                new.where(better, old) for new, old in zip((moved, *trial), (points, *current), strict=True)
            )
            current, damping = (kept[0], kept[1], kept[2]), torch.where(better[:, 0, 0], damping / 3, damping * 10)
        return points, current[0], current[1]

    def _step(self, points: Tensor, weights: Tensor, residual: Tensor, gram: Tensor, damping: Tensor) -> Tensor:
        (batch, count, axes), atoms = points.shape, self.dictionary.at(points)
        slopes, size, ridge = atoms.derivatives, axes * count, self.ridge[:, None, None]
        shared = slopes.inner(atoms.columns)
        taken = torch.linalg.solve(gram, shared.mH).mH  # how the weights would follow each move
        pull, weights = slopes.products(residual) - taken @ (ridge * weights), weights.repeat(1, axes, 1)
        whole, free = (
            (part * (weights.conj() @ weights.mT))
            .real.reshape(batch, size, -1, size, self.dictionary.gains)
            .sum((2, 4))
            for part in (slopes.gram, slopes.gram - taken @ (shared + ridge * taken).mH)
        )
        pull = (pull * weights.conj()).real.reshape(batch, size, -1).sum(2)
        hessian = free + torch.diag_embed(damping[:, None] * whole.diagonal(dim1=1, dim2=2) + 1e-12)
        return torch.linalg.solve(hessian, pull).reshape(batch, axes, count).mT
