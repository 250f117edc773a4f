"""The posterior of one link's weights, Eq. (36), without ever forming the L × L covariance."""

import math
from functools import cached_property

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..geometry.dictionary import Atoms
from ..linalg import energy, inverse_factor, real_dot, thin_product, whitened_energy
from .link import Link

_FLOOR = 8  # the least noise variance, in rounding errors of the Gram matrix


class Posterior:
    """p(w | y, α, γ, β) through C = α⁻¹I + Φ diag(v) Φᴴ, the T × T covariance of y.

    Each quantity is computed when first read, so a posterior that nobody reads costs nothing.

    Args:
        variances: v = 1 / γ, or 1 / (γτ) for the uplink.
        noise_variance: 1 / α.
    """

    def __init__(
        self, link: Link, atoms: Atoms, variances: Float[Tensor, "B L"], noise_variance: Float[Tensor, " B"]
    ) -> None:
        self.link, self.atoms, self.variances, self.noise_variance = link, atoms, variances, noise_variance
        _, self.length, self.observations = link.observations.shape  # T and M

    def with_noise(self, noise_variance: Float[Tensor, " B"]) -> "Posterior":
        """The posterior under another α, which changes only the diagonal of C. A known α stays."""
        if (known := self.link.known_noise) is not None:
            noise_variance = torch.where(known > 0, known, noise_variance)
        other = Posterior(self.link, self.atoms, self.variances, noise_variance)
        if "gram" in self.__dict__:
            other.gram = self.gram
        return other

    @cached_property
    def gram(self) -> Complex[Tensor, "B T T"]:
        """Φ diag(v) Φᴴ."""
        rows = self.atoms.rows
        return rows.conj_physical().mul_(self.variances[..., None]).mT @ rows

    @cached_property
    def loading(self) -> Float[Tensor, " B"]:
        """1 / α, held above the rounding error of `gram` so that C can always be factored."""
        trace = self.gram.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        return torch.maximum(self.noise_variance, _FLOOR * torch.finfo(trace.dtype).eps * trace)

    @cached_property
    def whitener(self) -> Complex[Tensor, "B T T"]:
        """W with WᴴW = C⁻¹. Quadratic forms taken through it are positive and lose half as many digits."""
        return inverse_factor(self.gram, self.loading)

    @cached_property
    def _whitened(self) -> Complex[Tensor, "B T M"]:
        return thin_product(self.whitener, self.link.observations)

    @cached_property
    def residual(self) -> Complex[Tensor, "B T M"]:
        """r = C⁻¹y = α (y − Φμ)."""
        return (self._whitened.mH @ self.whitener).mH.resolve_conj()

    @cached_property
    def inverse_trace(self) -> Float[Tensor, " B"]:
        """tr C⁻¹."""
        return energy(self.whitener.flatten(1))

    @cached_property
    def correlation(self) -> Complex[Tensor, "B L M"]:
        """Φᴴr."""
        return thin_product(self.atoms.rows, self.residual)

    @cached_property
    def quality(self) -> Float[Tensor, "B L"]:
        """q_l = |φ_lᴴC⁻¹y|², averaged over the M observations."""
        return energy(self.correlation) / self.observations

    @cached_property
    def sparsity(self) -> Float[Tensor, "B L"]:
        """s_l = φ_lᴴC⁻¹φ_l: what q_l would be on average, were the prior right."""
        return whitened_energy(self.atoms.rows, self.whitener)

    @property
    def mean(self) -> Complex[Tensor, "B L M"]:
        """μ."""
        return self.variances[..., None] * self.correlation

    @property
    def second_moment(self) -> Float[Tensor, "B L"]:
        """Ξ_ll = Σ_ll + |μ_l|² of Lemma 4, averaged over the observations."""
        v = self.variances
        return v * ((1 - v * self.sparsity).clamp(min=0) + v * self.quality)

    @property
    def expected_misfit(self) -> Float[Tensor, " B"]:
        """η = ‖y − Φμ‖² + tr ΦΣΦᴴ of Lemma 3, summed over the observations."""
        noise = self.loading
        spread = noise * (self.length - noise * self.inverse_trace).clamp(min=0)
        return noise.square() * energy(self.residual.flatten(1)) + self.observations * spread

    def gradient(self, tangent: Float[Tensor, "B L D"]) -> Float[Tensor, "B L"]:
        """ζ_l = 2 Re φ′_lᴴ (r μ_l* − v_l C⁻¹φ_l), with φ′ taken along `tangent`."""
        # Gathered as 2 v_l Re φ′_lᴴ (r rᴴ − C⁻¹) φ_l, it takes a single product with Φ.
        inverse = self.whitener.mH @ self.whitener
        mismatch = torch.baddbmm(inverse, self.residual, self.residual.mH, beta=-self.observations)
        return 2 * self.variances * real_dot(self.atoms.rows @ mismatch, self.atoms.slopes(tangent))

    @property
    def log_likelihood(self) -> Float[Tensor, " B"]:
        """ln p(y | α, γ, β)."""
        log_determinant = -2 * self.whitener.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)
        normaliser = self.length * math.log(math.pi) + log_determinant
        return -self.observations * normaliser - energy(self._whitened.flatten(1))
