"""Root-MUSIC and ESPRIT: the classical direction finders for a uniform line, from the covariance of its snapshots."""

import math

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .._base.errors import InputError, check_count
from .._base.linalg import eigh
from ..arrays import steering
from ..model.estimate import Estimate
from ..model.estimator import Estimator
from ..model.measurement import Measurement
from ..model.pilots import as_columns


class Subspace(Estimator):
    """The covariance is averaged forwards and backwards, and over subarrays, which restores coherent sources.

    The gains are the least-squares fit at the directions that are found.

    Args:
        sources: how many there are. With None, the minimum description length decides (Wax and Kailath, 1985).
        subarrays: how many overlapping ones are averaged; 1 is no spatial smoothing. Each costs one element.
    """

    def __init__(self, sources: int | None = None, subarrays: int = 1) -> None:
        super().__init__()
        self.sources = None if sources is None else check_count("sources", sources)
        self.subarrays = check_count("subarrays", subarrays)

    def steps(self, vectors: Complex[Tensor, "B size size"], count: int) -> Complex[Tensor, "B count"]:
        """Each source's factor from one element to the next, from the eigenvectors, the strongest first."""
        raise NotImplementedError

    @torch.no_grad()
    def estimate(self, measurement: Measurement) -> Estimate:
        positions, order, spacing = self._line(measurement)
        snapshots = self._snapshots(measurement)
        windows = snapshots[:, order].unfold(1, self.subarrays, 1).flatten(2)
        covariance = windows @ windows.mH
        powers, vectors = eigh(covariance + covariance.flip(1, 2).conj())
        counts = self._counts(powers.flip(1), snapshots.shape[2])

        most = max(1, int(counts.max()))
        directions = powers.new_zeros(len(powers), most, 1)
        gains = snapshots.new_zeros(len(powers), most, snapshots.shape[2])
        for count in counts[counts > 0].unique().tolist():
            rows = counts == count
            found = -self.steps(vectors[rows].flip(2), count).angle()[..., None] / (2 * math.pi * spacing)
            directions[rows, :count] = found
            gains[rows, :count] = torch.linalg.pinv(steering(positions, found).mT) @ snapshots[rows]
        channel = (steering(positions, directions).mT @ gains).reshape(measurement.channel_shape)
        gains = gains.reshape(len(gains), most, *channel.shape[2:])
        return Estimate(channel.to(self.dtype), directions.to(self.dtype.to_real()), gains.to(self.dtype))

    def _line(self, measurement: Measurement) -> tuple[Float[Tensor, "N 1"], Tensor, float]:
        """The positions in wavelengths, their order along the line, and their spacing."""
        aperture, array = measurement.aperture(), measurement.geometry
        positions = array.in_wavelengths(measurement.carrier)
        places, order = positions[:, 0].sort()
        gaps = places.diff()
        is_plain = aperture.directional and array.dimensions == 1 and array.polarisation is None and len(gaps) > 0
        if not is_plain or (gaps / gaps.mean() - 1).abs().max() > 0.01:
            raise InputError(
                f"{type(self).__name__} needs a uniform line, and no axis but the observations; find_paths takes any"
            )
        size = array.antennas - self.subarrays + 1
        if size <= (self.sources or 1):
            raise InputError(f"subarrays of {size} elements cannot find {self.sources or 1} sources")
        return positions, order.to(measurement.y.device), float(gaps.mean())

    def _snapshots(self, measurement: Measurement) -> Complex[Tensor, "B N M"]:
        X = measurement.X.to(torch.complex128)
        if (torch.linalg.matrix_rank(X, rtol=1e-6) < measurement.antennas).any():
            raise InputError(f"{type(self).__name__} needs pilots that determine every element; find_paths does not")
        return torch.linalg.pinv(X) @ as_columns(measurement.y).to(X)

    def _counts(self, powers: Float[Tensor, "B size"], snapshots: int) -> Tensor:
        """The description length of k sources weighs how unequal the other eigenvalues are against k's parameters."""
        if self.sources is not None:
            return torch.full((len(powers),), self.sources, device=powers.device)
        size = powers.shape[1]
        if 2 * snapshots * self.subarrays < size:
            raise InputError(f"{snapshots} observations are too few to count sources; give sources, or more subarrays")
        powers = powers.maximum(1e-13 * powers[:, :1]).clamp(min=1e-300)
        sources = torch.arange(size, device=powers.device)
        mean, mean_log = (values.flip(1).cumsum(1).flip(1) / (size - sources) for values in (powers, powers.log()))
        parameters = sources * (2 * size - sources + 1) / 2  # the averaged covariance is real in another basis
        lengths = snapshots * (size - sources) * (mean.log() - mean_log) + parameters / 2 * math.log(2 * snapshots)
        return lengths.argmin(1)


class RootMusic(Subspace):
    """The roots of MUSIC's polynomial that lie nearest the unit circle (Barabell, 1983). See `Subspace`."""

    def steps(self, vectors: Tensor, count: int) -> Tensor:
        size, noise = vectors.shape[1], vectors[..., count:]
        projector = noise @ noise.mH
        powers = range(size - 1, -size, -1)
        coefficients = torch.stack([projector.diagonal(power, 1, 2).sum(1) for power in powers], dim=1)
        companion = torch.diag_embed(torch.ones_like(coefficients[:, 2:]), -1)
        leading = coefficients[:, :1]
        companion[:, 0] = -coefficients[:, 1:] / leading.where(leading.abs() > 1e-14, 1e-14)
        roots = torch.linalg.eigvals(companion)
        inner = roots.gather(1, roots.abs().argsort(1)[:, : size - 1])  # each has a mirror image outside the circle
        return inner[:, -count:]


class Esprit(Subspace):
    """The shift invariance of the signal subspace, by total least squares (Roy and Kailath, 1989). See `Subspace`."""

    def steps(self, vectors: Tensor, count: int) -> Tensor:
        signal = vectors[..., :count]
        both = torch.cat([signal[:, :-1], signal[:, 1:]], dim=2)
        null = eigh(both.mH @ both)[1][..., :count]
        return torch.linalg.eigvals(-null[:, :count] @ torch.linalg.pinv(null[:, count:]))
