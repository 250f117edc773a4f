"""The posterior of one link's weights, Eq. (35), in the form that suits fewer observations than atoms."""

import math

import torch
from jaxtyping import Complex, Float, Shaped
from torch import Tensor

from ..._base.linalg import (
    column_dots,
    conjugate_times,
    energy,
    inverse_factor,
    real_dot,
    thin_product,
    total_energy,
    whitened_bands,
)
from ..._base.threads import cached_property
from ..columns import Columns
from ..dictionary import Atoms
from ..link import Link

_FLOOR = 8  # the least noise variance, in rounding errors of the Gram matrix, so that C can always be factored


class Posterior:
    """p(w | y, α, γ, β) through C = α⁻¹I + Φ diag(v) Φᴴ, the T × T covariance of y.

    Each quantity is computed when first read, so a posterior that nobody reads costs nothing. A point's P
    gains each have a column and a weight, and share its variance as the M observations do.

    Args:
        variances: v = 1 / γ, or 1 / (γτ) for the uplink.
        noise_variance: 1 / α.

    Attributes:
        length, observations, gains: the counts T, M and P. In the paper, M = P = 1.
    """

    def __init__(
        self, link: Link, atoms: Atoms, variances: Float[Tensor, "B L"], noise_variance: Float[Tensor, " B"]
    ) -> None:
        self.link, self.atoms, self.variances, self.noise_variance = link, atoms, variances, noise_variance
        _, self.length, self.observations = link.observations.shape  # T and M
        self.gains = link.dictionary.gains
        self.draws = self.gains * self.observations  # weights that share a variance

    def for_columns(self, values: Shaped[Tensor, "B L"]) -> Shaped[Tensor, "B LP"]:
        """A point's value for each of its columns."""
        return values if self.gains == 1 else values.repeat_interleave(self.gains, dim=1)

    def by_point(self, values: Shaped[Tensor, "B LP M"]) -> Shaped[Tensor, "B L PM"]:
        """The values of a point's columns side by side."""
        return values if self.gains == 1 else values.reshape(len(values), -1, self.gains * values.shape[2])

    def by_column(self, values: Shaped[Tensor, "B L PM"]) -> Shaped[Tensor, "B LP M"]:
        """The inverse of `by_point`."""
        return values if self.gains == 1 else values.reshape(len(values), self.gains * values.shape[1], -1)

    def with_noise(self, noise_variance: Float[Tensor, " B"]) -> "Posterior":
        """The posterior under another α, which changes only the diagonal of C."""
        other = type(self)(self.link, self.atoms, self.variances, noise_variance)
        if "gram" in self.__dict__:
            other.gram = self.gram
        return other

    @cached_property
    def norms(self) -> Float[Tensor, "B L"]:
        """‖φ_l‖², averaged over its columns."""
        return energy(self.by_point(self.atoms.rows)) / self.gains

    @cached_property
    def gram(self) -> Complex[Tensor, "B T T"]:
        """Φ diag(v) Φᴴ."""
        rows = self.atoms.rows.to(torch.complex128) if self.link.precise else self.atoms.rows
        return conjugate_times(rows, self.for_columns(self.variances)).mT @ rows

    @cached_property
    def loading(self) -> Float[Tensor, " B"]:
        """1 / α, held above the rounding error of `gram` so that C can always be factored."""
        return self._above_rounding(self.link.epsilon * self.gram.diagonal(dim1=-2, dim2=-1).real.sum(-1))

    def _above_rounding(self, error: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
        return torch.maximum(self.noise_variance, (_FLOOR * error).to(self.variances))

    @cached_property
    def whitener(self) -> Complex[Tensor, "B T T"]:
        """W with WᴴW = C⁻¹. Quadratic forms taken through it are positive and lose half as many digits."""
        return inverse_factor(self.gram, self.loading).to(self.link.observations.dtype)

    @cached_property
    def _whitened(self) -> Complex[Tensor, "B T M"]:
        return thin_product(self.whitener, self.link.observations)

    @cached_property
    def residual(self) -> Complex[Tensor, "B T M"]:
        """r = C⁻¹y = α (y − Φμ)."""
        return (self._whitened.mH @ self.whitener).mH.resolve_conj()

    @cached_property
    def residual_energy(self) -> Float[Tensor, " B"]:
        """‖r‖²."""
        return total_energy(self.residual)

    @cached_property
    def inverse_trace(self) -> Float[Tensor, " B"]:
        """tr C⁻¹."""
        return total_energy(self.whitener)

    @cached_property
    def correlation(self) -> Complex[Tensor, "B L PM"]:
        """Φᴴr."""
        return self.by_point(thin_product(self.atoms.rows, self.residual))

    @cached_property
    def quality(self) -> Float[Tensor, "B L"]:
        """q_l = |φ_lᴴC⁻¹y|², averaged over observations and columns."""
        return energy(self.correlation) / self.draws

    @cached_property
    def sparsity(self) -> Float[Tensor, "B L"]:
        """Tipping and Faul's sparsity factor s_l = φ_lᴴC⁻¹φ_l: what q_l would be on average, were the prior right."""
        return self.mean_by_point(column_dots(self._whitened_rows, self._whitened_rows))

    @cached_property
    def _whitened_rows(self) -> list[Tensor]:
        return whitened_bands(self.atoms.rows, self.whitener)

    def mean_by_point(self, values: Float[Tensor, "B LP"]) -> Float[Tensor, "B L"]:
        """Over each point's columns."""
        return values if self.gains == 1 else self.by_point(values[..., None]).mean(2)

    def overlap(self, others: Columns) -> Complex[Tensor, "B columns columns"]:
        """ΨᴴC⁻¹Ψ, for any columns Ψ of the link's dictionary."""
        whitened = others.rows @ self.whitener.mH
        return whitened @ whitened.mH

    @property
    def mean(self) -> Complex[Tensor, "B L PM"]:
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
        return self.loading.square() * self.residual_energy + self.observations * self.unexplained

    @cached_property
    def unexplained(self) -> Float[Tensor, " B"]:
        """tr ΦΣΦᴴ."""
        return self.loading * (self.length - self.loading * self.inverse_trace).clamp(min=0)

    def errors(self, responses: Columns) -> list[Tensor]:
        """The diagonal of AΣAᴴ as `Columns.margins`, for the responses A of the same points."""
        variances, floor = self.for_columns(self.variances), _FLOOR * torch.finfo(self.variances.dtype).eps
        learned = responses.margins(torch.cat(self._whitened_rows, dim=1).conj() * variances[:, None])
        pairs = zip(responses.prior_margins(variances), learned, strict=True)
        return [torch.maximum(prior - margin, floor * prior) for prior, margin in pairs]

    def gradient(self, tangent: Float[Tensor, "B L D"]) -> Float[Tensor, "B L"]:
        """Eq. (39): ζ_l = 2 Re φ′_lᴴ (r μ_l* − v_l C⁻¹φ_l), with φ′ taken along `tangent`."""
        slopes = self.atoms.slopes(tangent)
        pull = real_dot(self.by_point(thin_product(slopes, self.residual)), self.correlation)
        drag = self.mean_by_point(column_dots(whitened_bands(slopes, self.whitener), self._whitened_rows))
        return 2 * self.variances * (pull - self.draws * drag)

    @property
    def log_likelihood(self) -> Float[Tensor, " B"]:
        """ln p(y | α, γ, β)."""
        log_determinant = -2 * self.whitener.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)
        normaliser = self.length * math.log(math.pi) + log_determinant
        return -self.observations * normaliser - total_energy(self._whitened)
