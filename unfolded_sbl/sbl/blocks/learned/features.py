"""What learned blocks see. Every feature is free of units and of the sizes N, T and L."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ...._base.constants import constant, scalar
from ...._base.threads import cached_property
from ....algebra.posteriors.posterior import Posterior
from ...state import State, shared

ATOM_FEATURES = 6
LINK_FEATURES = 7
DEPTH_FEATURES = 4
_TINY = 1e-12


class Log(NamedTuple):
    """The feature `scale` · ln(`values` + `floor`) + `shift`."""

    values: Tensor
    scale: float
    floor: float = 0
    shift: float = 0


def scaled_logs(*logs: Log) -> tuple[Tensor, ...]:
    """Features of one shape. Together they take as few kernels as one does."""
    values, *numbers = zip(*logs, strict=True)
    scales, floors, shifts = (constant(column, values[0]).reshape(-1, *[1] * values[0].ndim) for column in numbers)
    return shifts.addcmul(scales, (torch.stack(values) + floors).log()).unbind()


class LinkView:
    """Dimensionless statistics of one posterior."""

    def __init__(self, posterior: Posterior) -> None:
        link = posterior.link
        self._posterior = posterior
        self.variances, self.quality = posterior.variances, posterior.quality
        self.length, self.observations, self.draws = posterior.length, posterior.observations, posterior.draws
        self.correlation = posterior.correlation
        self.sharpness = link.sharpness
        self.noise_variance = posterior.loading
        self.known_noise = link.stated_noise
        self.mean_norm = link.mean_norm / posterior.gains
        self.compression = posterior.length / link.sensing.entries * link.aperture.streams
        self.signal_power = link.mean_norm * link.antennas / posterior.length  # mean |y|²
        #: What s is for a typical atom that carries no path.
        self.idle_sparsity = (posterior.inverse_trace * (self.mean_norm / posterior.length))[:, None]
        self.sparsity = posterior.sparsity.add(self.idle_sparsity, alpha=1e-7)
        self.prior_snr = self.variances * self.idle_sparsity
        #: v s: how far the data determine each atom, from 0 to 1.
        self.determined = self.variances * self.sparsity
        self.degrees_of_freedom = self.determined.sum(1)
        self._fit = self.quality / self.sparsity
        #: log q / s: positive where more variance would raise the evidence.
        self.surprise = (self._fit + 1e-3).log()
        #: The same for the noise variance.
        floor = scalar(1e-3, self._fit)
        ratio = floor.addcdiv(posterior.residual_energy, posterior.inverse_trace, value=1 / posterior.observations)
        self.noise_surprise = ratio.log()

    @cached_property
    def standing(self) -> Float[Tensor, "B L features"]:
        """Each atom's strength, how far the data determine it, and how it fits."""
        columns = [
            0.25 * (self.prior_snr + _TINY).log(),
            2 * self.determined,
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
            constant(sizes, level).expand(len(level), -1),
        ]
        return torch.cat(columns, dim=1)

    @cached_property
    def slopes(self) -> tuple[Float[Tensor, "B L D"], Float[Tensor, "B L D"]]:
        """Re and Im of (φ′ᴴr)(φᴴr)* along each axis, in natural units of direction."""
        products = self._posterior.atoms.slope_products(self._posterior.residual)
        slopes = (self.correlation.conj()[:, :, None] * products).sum(3) / (self.sharpness * self.draws)
        return slopes.real, slopes.imag

    @cached_property
    def pull(self) -> Float[Tensor, "B L D"]:
        """The slope of the fit as each atom moves, in natural units and for each draw, over 2."""
        return self.variances[..., None] * self.slopes[0]

    @cached_property
    def stiffness(self) -> Float[Tensor, "B L"]:
        """1 for an idle atom, and about its SNR for a strong one."""
        return 1 + self.prior_snr

    @cached_property
    def freedom(self) -> Float[Tensor, "B L"]:
        """How far an atom yields to a push: 1 for an idle one, and less the stronger it is."""
        return self.stiffness**-0.25

    @cached_property
    def curvature(self) -> Float[Tensor, "B L"]:
        """Roughly, how sharply the evidence bends as an atom moves, over 2v and in natural units."""
        return self.sparsity.addcmul(self.quality, self.stiffness)


@shared
def views(state: State) -> list[LinkView]:
    """The view of each link."""
    return [LinkView(posterior) for posterior in state.posteriors]


def total_curvature(state: State) -> Float[Tensor, "B L"]:
    """Σ v · curvature over the links."""
    total = scalar(_TINY, state.points)
    for view in views(state):
        total = total.addcmul(view.variances, view.curvature)
    return total


@shared
def newton_step(state: State) -> Float[Tensor, "B L D"]:
    """The move of each atom that would best fit the residual, in natural units."""
    first, *others = (view.pull for view in views(state))
    return sum(others, first) / total_curvature(state)[..., None]


def depth_features(state: State) -> Float[Tensor, " features"]:
    """How far the stack has come, and whether it is about to end."""
    ahead = state.depth - 1 - state.layer
    decays = [state.layer, state.layer / 3, state.layer / 8, ahead / 1.5]
    return constant([2 * math.exp(-decay) for decay in decays], state.points)
