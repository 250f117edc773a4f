"""The likelihood of a few paths in white noise, its maximum, and the Fisher information there.

The gains of the paths are Gaussian over the M observations, with any covariance, so sources may be coherent. That is
the stochastic model of array processing. With one observation its maximum is the least-squares fit.

Two paths that coincide, with huge gains of opposite sign, can fit a cluster a little better than any real pair. Each
path's energy therefore has a prior that is uniform in its logarithm, which keeps the search from those at any scale.
Only echoes of one signal can cancel, so the prior counts by their share of the paths.
"""

import math
from dataclasses import dataclass, replace

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .._base.linalg import energy, total_energy
from .._base.records import ByChannel, per_channel
from .columns import Columns
from .link import Link

_RIDGE = 1e-11  # of a diagonal, so that paths which coincide can still be factored
_LEAST_NOISE = 1e-11  # of the power of y: below it, rounding would be taken for paths
_SETTLED = 3e-3  # of log likelihood: a step that promises less moves the paths by under a tenth of their errors
_POWER_STEPS = 4


@dataclass(frozen=True)
class Placed(ByChannel):
    """L paths at given points, with the gains that fit y best.

    Attributes:
        whitener: the lower-triangular W for which the columns of Φ Wᴴ are orthonormal.
        projection: y along those columns.
        residual: the rest of y.
    """

    points: Float[Tensor, "B L D"]
    whitener: Complex[Tensor, "B LP LP"]
    projection: Complex[Tensor, "B LP M"]
    residual: Complex[Tensor, "B T M"]

    @property
    def weights(self) -> Complex[Tensor, "B LP M"]:
        """The least-squares weights of the atoms."""
        return self.whitener.mH @ self.projection

    @property
    def weight_variances(self) -> Float[Tensor, "B LP"]:
        """Those of the `weights` under noise of unit variance, if the points were known."""
        return energy(self.whitener.mT)

    def where(self, chosen: Tensor, other: "Placed") -> "Placed":
        """These paths in the `chosen` channels, and the `other`'s in the rest."""
        mask = chosen[:, None, None]
        return Placed(
            self.points.where(mask, other.points),
            self.whitener.where(mask, other.whitener),
            self.projection.where(mask, other.projection),
            self.residual.where(mask, other.residual),
        )


@dataclass(frozen=True)
class Curvature:
    """The log likelihood near some paths. Its parameters are the first coordinate of each path, then the second, ...

    Attributes:
        following: by how much each weight falls when the columns of the derivatives are added to Φ w.
    """

    gradient: Float[Tensor, "B DL"]
    information: Float[Tensor, "B DL DL"]
    following: Complex[Tensor, "B LP DLP"]

    def covariance(self, damping: Tensor | float = 0.0) -> Float[Tensor, "B DL DL"]:
        """The inverse of the information. A coordinate on which y says nothing gets a huge variance, and not inf."""
        diagonal = self.information.diagonal(dim1=1, dim2=2).abs()
        return torch.linalg.inv(self.information + torch.diag_embed((damping + _RIDGE) * diagonal + 1e-20))


@dataclass(frozen=True)
class Likelihood:
    """Of the observations of a `link` in double precision.

    Attributes:
        dependence: how many of the M observations are worth one independent one. They count as so many times fewer,
            each with so many times the noise.
    """

    link: Link
    dependence: Float[Tensor, " B"]

    @classmethod
    def of(cls, link: Link) -> "Likelihood":
        """With independent observations."""
        return cls(link, torch.ones_like(link.power))

    def select(self, channels: Tensor) -> "Likelihood":
        """That of some of the channels."""
        return replace(self, link=self.link.select(channels), dependence=self.dependence[channels])

    @property
    def most_paths(self) -> int:
        """How many paths leave some of y over, from which to judge them."""
        _, length, observations = self.link.observations.shape
        gains, coordinates = self.link.dictionary.gains, len(self.link.aperture.coordinates)
        return int((length * observations - 1) / (gains * observations + coordinates / 2))

    @property
    def least_noise(self) -> float:
        """The variance below which none is believed."""
        return _LEAST_NOISE * self.link.antennas

    @property
    def _observations(self) -> Float[Tensor, " B"]:
        return self.link.observations.shape[2] / self.dependence

    def _columns(self, points: Tensor) -> Columns:
        return self.link.dictionary.at(points).columns

    def place(self, points: Float[Tensor, "B L D"]) -> Placed:
        """The best fit of paths at these `points`."""
        y = self.link.observations
        if points.shape[1] == 0:
            return Placed(points, y.new_zeros(len(y), 0, 0), y[:, :0], y)
        columns = self._columns(points)
        identity = torch.eye(columns.gram.shape[1], dtype=y.dtype, device=y.device)
        factor = torch.linalg.cholesky(columns.gram + _RIDGE * self.link.mean_norm * identity)
        whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
        projection = whitener @ columns.products(y)
        return Placed(points, whitener, projection, y - columns.combine(whitener.mH @ projection))

    def free(self, paths: Placed) -> Float[Tensor, " B"]:
        """How many independent complex numbers the paths' parameters leave in the residual."""
        rows = paths.residual.shape[1] - paths.projection.shape[1]
        return (rows * self._observations - paths.points[0].numel() / 2).clamp(min=0.5)

    def noise_left(self, paths: Placed) -> Float[Tensor, " B"]:
        """The variance of an entry of the residual, allowing for what the paths' parameters have taken from it."""
        return total_energy(paths.residual) / (self.free(paths) * self.dependence)

    def noise(self, paths: Placed) -> Float[Tensor, " B"]:
        """Of an independent observation: from the stated variance, or else from that which is left."""
        return self.link.noise(self.noise_left(paths)).clamp(min=self.least_noise) * self.dependence

    def _cost_of_signals(self, paths: Placed, noise: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
        """In log likelihood, at the best covariance of the gains, and up to a term in the `noise` alone."""
        powers = torch.linalg.svdvals(paths.projection).square() / (self._observations * noise)[:, None]
        return self._observations * torch.where(powers > 1, 1 + powers.log(), powers).sum(1)

    def curvature(self, paths: Placed, noise: Float[Tensor, " B"]) -> Curvature:
        """The gradient and the Fisher information, in which the gains are their posterior means."""
        left, roots, right = torch.linalg.svd(paths.projection, full_matrices=False)
        wiener = (1 - (self._observations * noise)[:, None] / roots.square().clamp(min=1e-300)).clamp(min=0)
        means = paths.whitener.mH @ (left * (wiener * roots)[:, None]) @ right

        atoms = self.link.dictionary.at(paths.points)
        slopes = atoms.derivatives
        along = paths.whitener @ atoms.columns.inner(slopes)
        across = slopes.gram - along.mH @ along  # what the gains cannot make up for
        gradient, information = self._by_coordinate(slopes.products(paths.residual), across, means)
        scale = 2 / noise[:, None]
        return Curvature(scale * gradient, scale[..., None] * information, paths.whitener.mH @ along)

    def _by_coordinate(self, pull: Tensor, gram: Tensor, weights: Complex[Tensor, "B LP M"]) -> tuple[Tensor, Tensor]:
        """A gradient and a Hessian, from their terms for each column of the derivatives."""
        coordinates, gains = len(self.link.aperture.coordinates), self.link.dictionary.gains
        weights = weights.repeat(1, coordinates, 1)
        batch, size = len(weights), weights.shape[1] // gains
        hessian = (gram * (weights.conj() @ weights.mT)).real.reshape(batch, size, gains, size, gains).sum((2, 4))
        return (pull * weights.conj()).real.reshape(batch, size, -1).sum(2), hessian

    def echoes(self, paths: Placed, noise: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
        """How many of the paths' gains only repeat the others' signals, as far as the `noise` lets that show."""
        powers = torch.linalg.svdvals(paths.projection).square() / (self._observations * noise)[:, None]
        return paths.projection.shape[1] - (1 - 1 / powers.clamp(min=1)).sum(1)

    def _energies(self, paths: Placed, noise: Float[Tensor, " B"]) -> Float[Tensor, "B L"]:
        """Of each path's weights. Noise sets a floor, below which the prior is flat."""
        floor = self._observations * noise / self.link.mean_norm
        return energy(paths.weights.reshape(*paths.points.shape[:2], -1)) + floor[:, None]

    def _log_posterior(self, paths: Placed, noise: Float[Tensor, " B"], share: Float[Tensor, " B"]) -> Tensor:
        misfit = total_energy(paths.residual) / noise
        return -misfit - self._cost_of_signals(paths, noise) - share * self._energies(paths, noise).log().sum(1)

    def _with_prior(self, curvature: Curvature, paths: Placed, noise: Tensor, share: Tensor) -> Curvature:
        following, slopes = curvature.following, 2 * share[:, None] / self._energies(paths, noise)
        scaled = following * slopes.repeat_interleave(self.link.dictionary.gains, 1)[..., None]
        gradient, hessian = self._by_coordinate(scaled.mH @ paths.weights, scaled.mH @ following, paths.weights)
        return Curvature(curvature.gradient + gradient, curvature.information + hessian, following)

    def maximise(self, points: Float[Tensor, "B L D"], steps: int) -> Placed:
        """The paths after at most so many damped `steps` of Fisher scoring from `points`."""
        paths = self.place(points)
        damping = torch.full_like(paths.residual[:, :1, 0].real, 1e-3)
        moving = torch.ones(len(points), dtype=torch.bool, device=points.device)
        for _ in range(steps if points.shape[1] else 0):
            noise = self.noise(paths)
            share = self.echoes(paths, noise) / paths.projection.shape[1]
            curvature = self._with_prior(self.curvature(paths, noise), paths, noise, share)
            step = (curvature.covariance(damping) @ curvature.gradient[..., None])[..., 0]
            moves = step.reshape(len(points), -1, points.shape[1]).mT
            reach = 1 / self.link.sharpness  # a longer move would leave the path's lobe
            trial = self.place(paths.points + moves.clamp(-reach, reach))
            better = self._log_posterior(trial, noise, share) > self._log_posterior(paths, noise, share)
            paths = trial.where(better & moving, paths)
            damping = torch.where(better[:, None], damping / 5, (10 * damping).clamp(min=0.1))
            moving = moving & ((step * curvature.gradient).sum(1) > _SETTLED)
            if not moving.any():
                break
        return paths

    def evidence(self, paths: Placed, noise: Tensor | None = None, misfit: Tensor | None = None) -> Float[Tensor, " B"]:
        """ln p(y) up to a constant, given the number of paths.

        Each path's gains have a Gaussian prior of their best variance, as in sparse Bayesian learning. Many
        observations may instead show their whole covariance, at the cost of ln M for each correlation. Each coordinate
        is uniform in its range, and is integrated out by Laplace's approximation.

        Args:
            noise, misfit: its variance, and the residual's energy in units of that, if another model gives them.
        """
        noise = self.noise(paths) if noise is None else noise
        cost = total_energy(paths.residual) / noise if misfit is None else misfit
        observations, columns = self._observations, paths.projection.shape[1]
        if columns > 0:
            explained, log_determinant = self._under_best_prior(paths, noise)
            independent = explained + observations * log_determinant
            correlated = self._cost_of_signals(paths, noise) + columns * (columns - 1) / 2 * observations.log()
            cost = cost + independent.minimum(correlated.where(observations >= 2 * columns, math.inf))
            cost = cost + self._cost_of_places(paths, noise)
        return -cost - paths.residual.shape[1] * observations * noise.log()

    def _under_best_prior(self, paths: Placed, noise: Float[Tensor, " B"]) -> tuple[Tensor, Tensor]:
        """wᴴ C⁻¹ w and ln det (C Φᴴ Φ), for the covariance C of the least-squares weights w in units of the noise."""
        batch, count, _ = paths.points.shape
        weights = paths.weights / per_channel(noise.sqrt(), paths.projection)
        of_noise = paths.whitener.mH @ paths.whitener

        def by_path(values: Tensor) -> Tensor:
            return values.reshape(batch, count, -1).mean(2, keepdim=True).expand(-1, -1, values.shape[1] // count)

        variances = by_path(energy(weights)).flatten(1) / self._observations[:, None]
        for _ in range(_POWER_STEPS):  # MacKay's update
            precision = torch.linalg.inv(of_noise + torch.diag_embed(variances))
            pull = by_path(energy(precision @ weights)) / self._observations[:, None, None]
            variances = variances * (pull / by_path(precision.diagonal(dim1=1, dim2=2).real)).flatten(1)
        covariance = of_noise + torch.diag_embed(variances)
        explained = (weights.conj() * torch.linalg.solve(covariance, weights)).real.sum((1, 2))
        of_gram = -2 * paths.whitener.diagonal(dim1=1, dim2=2).real.log().sum(1)
        return explained, torch.linalg.slogdet(covariance).logabsdet + of_gram

    def _cost_of_places(self, paths: Placed, noise: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
        """The log of how many places y tells apart for each coordinate. There are at least its resolution cells."""
        batch, count, _ = paths.points.shape
        information = self.curvature(paths, noise).information.diagonal(dim1=1, dim2=2).reshape(batch, -1, count)
        _, spans, cells = noise.new_tensor(self.link.aperture.coordinates).T[..., None]
        places = spans * (information.clamp(min=0) / (2 * math.pi)).sqrt()
        return places.maximum(cells.clamp(min=1)).log().sum((1, 2))
