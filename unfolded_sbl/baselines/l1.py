"""The paper's l1 baselines, on a DFT or an overcomplete basis."""

import math

from torch import Tensor

from .._base.errors import InputError, check_count
from ..arrays import Array, steering
from ..axes.antennas import Antennas
from ..axes.aperture import Aperture
from ..model.estimate import Estimate
from ..model.measurement import Measurement
from ..sbl.supports.choosing import make_grid
from .base import Baseline
from .basis_pursuit import basis_pursuit


class L1Baseline(Baseline):
    """ĥ = A t, where t has the least l1 norm with ‖y − X A t‖ ≤ ε. A subclass writes `atoms`.

    Args:
        radius: ε, in units of the expected noise norm σ√T.
        iterations: of the solver.
    """

    needs: tuple[str, ...] = ("noise level",)

    def __init__(self, radius: float = 0.3, iterations: int = 200) -> None:
        super().__init__()
        check_count("iterations", iterations)
        if not radius > 0:
            raise InputError(f"radius must be positive, not {radius}")
        self.radius, self.iterations = radius, iterations

    def atoms(self, array: Array) -> tuple[Tensor, Tensor | None]:
        """The rows of Aᵀ, [L, N], with entries of unit mean power, and their directions if they have any."""
        raise NotImplementedError

    def solve(self, y: Tensor, X: Tensor, noise_variance: Tensor | None, measurement: Measurement) -> Estimate:
        assert noise_variance is not None
        atoms, directions = self.atoms(measurement.geometry)
        if directions is not None and (measurement.min_distance or measurement.geometry.polarisation is not None):
            raise InputError(f"{type(self).__name__} has plane waves of one polarisation only; use nomp or offgrid")
        atoms, radius = atoms.to(X), self.radius * (noise_variance * y.shape[1]).sqrt()
        norm = math.sqrt(atoms.shape[1])
        gains = basis_pursuit(X @ atoms.mT / norm, y.to(self.dtype), radius, self.iterations).to(X) / norm
        if directions is None:
            return Estimate(gains @ atoms)
        return Estimate(gains @ atoms, directions.to(y.device).expand(len(y), -1, -1), gains)


def lattice_atoms(array: Array, points: int | None, oversampling: float) -> tuple[Tensor, Tensor]:
    """Steering vectors on a lattice of direction cosines, and those. For a uniform array they form a DFT."""
    axis = Antennas(array, array.frequency)
    directions = make_grid("lattice", Aperture((axis,)), points, oversampling).start @ axis.frame.T
    return steering(array.in_wavelengths(), directions), directions


class DftL1(L1Baseline):
    """Baseline 2: one atom per beamwidth, which is the DFT for a ULA and the 2D DFT for a panel."""

    def atoms(self, array: Array) -> tuple[Tensor, Tensor | None]:
        return lattice_atoms(array, None, 1.0)


class OvercompleteL1(L1Baseline):
    """Baseline 3: an oversampled DFT of about `grid_points` atoms; by default two per beamwidth and axis."""

    def __init__(self, grid_points: int | None = None, radius: float = 0.3, iterations: int = 200) -> None:
        super().__init__(radius, iterations)
        self.grid_points = grid_points

    def atoms(self, array: Array) -> tuple[Tensor, Tensor | None]:
        return lattice_atoms(array, self.grid_points, 2.0)
