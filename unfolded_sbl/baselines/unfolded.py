"""The unfolded networks that sparse recovery is usually compared with. No trained weights are shipped."""

import torch
from jaxtyping import Complex
from torch import Tensor, nn

from .._base.errors import MAX_LAYERS, InputError, check_count
from .._base.inputs import as_positive
from .._base.linalg import energy
from ..model.estimate import Estimate
from ..model.estimator import Estimator
from ..model.measurement import Measurement
from ..model.path_fields import path_fields
from ..model.problem import Problem
from ..sbl.readout.units import gains_of
from ..sbl.rescaling import downlink
from ..sbl.supports.choosing import make_grid

_PACE = 8  # the scalars are learned as logarithms over this, so that they suit the default learning rate


class _OnGrid(Estimator):
    """Layers that refine the weights w of y = Φ w + n on a fixed lattice, each through r = w + B (y − Φ w).

    B is Φᴴ (Φ Φᴴ + λ I)⁻¹ with a learned λ, which serves any pilots. The papers learn B itself, for one X; with
    `pilots` this learns what to add to it.

    Args:
        oversampling: of the lattice, along each axis.
        pilots, grid_points: the sizes T and L of that matrix. The network then refuses any X but its training's.
    """

    seen: Tensor

    def __init__(self, layers: int, oversampling: float, pilots: int | None, grid_points: int | None) -> None:
        super().__init__()
        self.layers, self.oversampling = (
            check_count("layers", layers, MAX_LAYERS),
            as_positive("oversampling", oversampling),
        )
        self.pilots, self.grid_points, self.added = pilots, grid_points, None
        self.ridge = nn.Parameter(torch.zeros(()))
        if pilots is not None:
            self.added = nn.Parameter(
                torch.zeros(check_count("grid_points", grid_points), check_count("pilots", pilots), 2)
            )
            self.register_buffer("seen", torch.zeros(pilots, 2))

    def solve(self, y: Complex[Tensor, "B T M"], atoms: Complex[Tensor, "B T L"], back: Tensor) -> Tensor:
        """w, [B, L, M]. Each entry of y has power N, and `back` is B, with a unit diagonal in B Φ."""
        raise NotImplementedError

    def estimate(self, measurement: Measurement) -> Estimate:
        grid = make_grid("lattice", measurement.aperture(), self.grid_points, self.oversampling)
        link = downlink(Problem.of(measurement, self.dtype), grid)
        points = grid.start.to(link.observations.real).expand(len(measurement), -1, -1)
        rows = link.dictionary.at(points).rows
        gram, length = rows.mH @ rows, rows.shape[2]
        ridge = 0.1 * (_PACE * self.ridge).exp() * gram.diagonal(dim1=1, dim2=2).real.mean(1)[:, None, None]
        back = torch.linalg.solve(gram + ridge * torch.eye(length, device=rows.device), rows, left=False)
        diagonal = torch.linalg.vecdot(rows, back).real
        back = back / (diagonal + 0.01 * diagonal.mean(1, keepdim=True))[..., None]
        if self.added is not None:
            self._check_pilots(rows)
            back = back + torch.view_as_complex(self.added) * (0.3 / length)
        weights = self.solve(link.observations, rows.mH, back)
        channel = link.responses.at(points).columns.combine(weights) * link.channel_unit.to(points)[:, None, None]
        values, phases = grid.aperture.meaning(points)
        return Estimate(
            link.outputs.shaped(channel), **path_fields(values, gains_of(link, weights, phases), self.dtype)
        )

    def _check_pilots(self, rows: Tensor) -> None:
        first = torch.view_as_real(rows.detach()[:, 0].resolve_conj())
        if rows.shape[1:] == (self.grid_points, self.pilots) and not self.seen.any():
            self.seen.copy_(first[0])
        if first.shape[1:] != self.seen.shape or (first - self.seen).abs().max() > 1e-2:
            raise InputError(
                f"this {type(self).__name__} learns a matrix for one X of {self.pilots} pilots and {self.grid_points} "
                "grid points; give it that X (pilot_file), or build it with pilots=null"
            )


class LISTA(_OnGrid):
    """Learned ISTA (Gregor and LeCun, 2010), with the coupled weights and support selection of Chen et al. (2018).

    Each layer has a step, a soft threshold that follows the residual, and a size beyond which entries escape it.
    """

    def __init__(
        self, layers: int = 16, oversampling: float = 4, pilots: int | None = None, grid_points: int | None = None
    ) -> None:
        super().__init__(layers, oversampling, pilots, grid_points)
        self.scalars = nn.Parameter(torch.zeros(layers, 3))

    def solve(self, y: Tensor, atoms: Tensor, back: Tensor) -> Tensor:
        weights = y.new_zeros(len(y), atoms.shape[2], y.shape[2])
        for step, level, escape in (_PACE * self.scalars).exp():
            residual = y - atoms @ weights
            step = step * atoms.shape[1] / atoms.shape[2]
            moved = weights + step * (back @ residual)
            threshold = step * level * _deviation(residual).sqrt()
            size = moved.abs() + 1e-9
            weights = moved * (1 - threshold / size * (4 - size / (escape * threshold)).sigmoid()).clamp(min=0)
        return weights


class LAMP(_OnGrid):
    """Learned AMP (Borgerding, Schniter and Rangan, 2017), with the Gaussian mixture of Wei, Hu and Dai (2021).

    Each layer has the mixture's weights and variances, and factors on the noise level, the step and Onsager's term.
    """

    def __init__(
        self, layers: int = 16, oversampling: float = 4, pilots: int | None = None, grid_points: int | None = None
    ) -> None:
        super().__init__(layers, oversampling, pilots, grid_points)
        self.scalars, self.mixtures = nn.Parameter(torch.zeros(layers, 3)), nn.Parameter(torch.zeros(layers, 2, 4))

    def solve(self, y: Tensor, atoms: Tensor, back: Tensor) -> Tensor:
        weights, onsager = y.new_zeros(len(y), atoms.shape[2], y.shape[2]), torch.zeros_like(y)
        power, length = energy(y.flatten(1))[:, None, None, None] / y[0].numel(), atoms.shape[1]
        odds, shares = power.new_tensor([[3, 0, -0.5, -1.5], [-12, -7, -4.5, -2]])
        for (step, level, memory), (more, wider) in zip(
            (_PACE * self.scalars).exp(), _PACE * self.mixtures, strict=True
        ):
            residual = y - atoms @ weights + onsager
            moved, noise = weights + 0.5 * step * (back @ residual), 0.5 * level * _deviation(residual)[..., None]
            variances, size = power * (shares + wider).exp(), (moved.real.square() + moved.imag.square())[..., None]
            precisions = (variances + noise).reciprocal()
            belief = (odds + more + precisions.log() - size * precisions).softmax(3)
            gain, typical = ((belief * own).sum(3, keepdim=True) for own in (variances * precisions, precisions))
            slope = gain + size * noise * (belief * (precisions - typical).square()).sum(3, keepdim=True)
            weights, onsager = gain[..., 0] * moved, (0.25 * memory * slope.sum(1) / length).mT.tanh() * residual
        return weights


def _deviation(residual: Complex[Tensor, "B T M"]) -> Tensor:
    """The variance that the residual gives each entry of r, [B, 1, M]."""
    return energy(residual.mT)[:, None] / residual.shape[1] ** 2 + 1e-12
