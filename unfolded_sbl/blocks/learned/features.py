"""What learned blocks see. Every feature is free of units and of the sizes N, T and L."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from ...algebra.posteriors.posterior import Posterior
from ...base.linalg import real_dot, total_energy
from ...base.threads import cached_property
from ...solver.state import State, shared

ATOM_FEATURES = 6
LINK_FEATURES = 7
DEPTH_FEATURES = 4
_TINY = 1e-12


class LinkView:
    """Dimensionless statistics of one posterior."""

    def __init__(self, posterior: Posterior) -> None:
        self.variances, self.quality = posterior.variances, posterior.quality
        self.length, self.observations, self.draws = posterior.length, posterior.observations, posterior.draws
        self._posterior = posterior
        self.correlation = posterior.correlation
        self.noise_variance, link = posterior.loading, posterior.link
        self.known_noise = torch.zeros_like(self.noise_variance) if link.known_noise is None else link.known_noise
        self.mean_norm = link.mean_norm / posterior.gains
        self.compression = posterior.length / link.sensing.entries * link.aperture.streams
        self.signal_power = link.mean_norm * link.antennas / posterior.length  # mean |y|²
        #: What s is for a typical atom that carries no path.
        self.idle_sparsity = (posterior.inverse_trace * (self.mean_norm / posterior.length))[:, None]
        self.sparsity = posterior.sparsity + 1e-7 * self.idle_sparsity
        self.prior_snr = self.variances * self.idle_sparsity
        self._fit = self.quality / self.sparsity
        #: log q / s: positive where more variance would raise the evidence.
        self.surprise = (self._fit + 1e-3).log()
        #: The same for the noise variance.
        misfit = total_energy(posterior.residual) / posterior.observations
        self.noise_surprise = (misfit / posterior.inverse_trace + 1e-3).log()

    @cached_property
    def standing(self) -> Float[Tensor, "B L features"]:
        """Each atom's strength, how far the data determine it, and how it fits."""
        columns = [
            0.25 * (self.prior_snr + _TINY).log(),
            2 * self.variances * self.sparsity,
            0.5 * self.surprise,
            self._fit.asinh(),
            0.3 * (self.sparsity / self.idle_sparsity).log(),
        ]
        return torch.stack(columns, dim=-1)

    @cached_property
    def atom_features(self) -> Float[Tensor, "B L features"]:
        """`standing`, and how well the pilots see each atom."""
        seen = 0.5 * (self._posterior.norms / self.mean_norm + 0.01).log()
        return torch.cat([self.standing, seen[..., None]], dim=2)

    @cached_property
    def link_features(self) -> Float[Tensor, "B features"]:
        """The noise level, how many of the observations the atoms use up, and the problem's proportions."""
        used = torch.stack([self.sparsity, self.quality], dim=1) @ self.variances[..., None]
        level = 0.25 * (self.noise_variance / self.signal_power).log() + 1.5
        sizes = [math.log(self.compression) + 1, 2 - 2 / self.draws**0.5, 6 / max(self.length, 9) ** 0.5 - 1]
        columns = [
            torch.stack([level, 2 * self.noise_surprise], dim=1),
            used[..., 0] * (3 / self.length) - 1.5,
            level.new_tensor(sizes).expand(len(level), -1),
        ]
        return torch.cat(columns, dim=1)

    @cached_property
    def slopes(self) -> tuple[Float[Tensor, "B L D"], Float[Tensor, "B L D"]]:
        """Re and Im of (φ′ᴴr)(φᴴr)* along each axis, in natural units of direction."""
        products = self._posterior.atoms.slope_products(self._posterior.residual)
        unit = self._posterior.link.sharpness * self.draws
        correlation = self.correlation[:, :, None]
        return real_dot(correlation, products) / unit, real_dot(1j * correlation, products) / unit

    @cached_property
    def freedom(self) -> Float[Tensor, "B L"]:
        """How far an atom yields to a push: 1 for an idle one, and less the stronger it is."""
        return (1 + self.prior_snr) ** -0.25

    @cached_property
    def curvature(self) -> Float[Tensor, "B L"]:
        """Roughly, how sharply the evidence bends as an atom moves, over 2v and in natural units."""
        return self.quality * (1 + self.prior_snr) + self.sparsity


@shared
def views(state: State) -> list[LinkView]:
    """The view of each link."""
    return [LinkView(posterior) for posterior in state.posteriors]


def total_curvature(state: State) -> Float[Tensor, "B L"]:
    """Σ v · curvature over the links."""
    first, *others = (view.variances * view.curvature for view in views(state))
    return sum(others, first) + _TINY


@shared
def newton_step(state: State) -> Float[Tensor, "B L D"]:
    """The move of each atom that would best fit the residual, in natural units."""
    first, *others = (view.variances[..., None] * view.slopes[0] for view in views(state))
    return sum(others, first) / total_curvature(state)[..., None]


def depth_features(state: State) -> Float[Tensor, " features"]:
    """How far the stack has come, and whether it is about to end."""
    ahead = state.depth - 1 - state.layer
    decays = [state.layer, state.layer / 3, state.layer / 8, ahead / 1.5]
    return state.points.new_tensor([2 * math.exp(-decay) for decay in decays])
