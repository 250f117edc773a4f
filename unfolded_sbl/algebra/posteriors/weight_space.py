"""The posterior in the form that suits fewer atoms than observations."""

import math

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..._base.linalg import inverse_factor, total_energy
from ..._base.threads import cached_property
from ..columns import Columns
from .posterior import Posterior

_RIDGE = 64  # added to the Gram matrix's diagonal, in its rounding errors, so that coinciding atoms can be factored


class WeightPosterior(Posterior):
    """The same posterior through A = S ΦᴴΦ S + α⁻¹I, with S = diag √v. It is L × L, and the cost is linear in T.

    Then Σ = α⁻¹ S A⁻¹ S. Scaling by S keeps the digits of atoms whose variances lie many decades apart.
    """

    @cached_property
    def loading(self) -> Float[Tensor, " B"]:
        """1 / α, held above what rounding leaves of y."""
        return torch.maximum(self.noise_variance, self.link.least_noise)

    @cached_property
    def _precision(self) -> Float[Tensor, "B 1 1"]:
        """α."""
        return self.loading.reciprocal()[:, None, None]

    @cached_property
    def norms(self) -> Float[Tensor, "B L"]:
        return self.mean_by_point(self.atoms.columns.gram.diagonal(dim1=1, dim2=2).real)

    @cached_property
    def _column_variances(self) -> Float[Tensor, "B LP"]:
        return self.for_columns(self.variances).clamp(min=1e-24)

    @cached_property
    def _scale(self) -> Float[Tensor, "B LP 1"]:
        return self._column_variances.sqrt()[..., None]

    @cached_property
    def _scaled_gram(self) -> Complex[Tensor, "B LP LP"]:
        gram = self.atoms.columns.gram * (self._scale * self._scale.mT)
        gram.diagonal(dim1=1, dim2=2).mul_(1 + _RIDGE * torch.finfo(gram.dtype).eps)
        return gram

    @cached_property
    def _factor(self) -> Complex[Tensor, "B LP LP"]:
        return inverse_factor(self._scaled_gram, self.loading)

    @cached_property
    def _inverse(self) -> Complex[Tensor, "B LP LP"]:
        return torch.bmm(self._factor.mH, self._factor)

    @cached_property
    def _covariance(self) -> Complex[Tensor, "B LP LP"]:
        """α Σ."""
        return self._inverse * (self._scale * self._scale.mT)

    @cached_property
    def _standardised(self) -> Complex[Tensor, "B LP M"]:
        """S⁻¹μ."""
        drive = self._scale * self.atoms.columns.products(self.link.observations)
        return torch.bmm(self._factor.mH, self._factor @ drive)

    @cached_property
    def residual(self) -> Complex[Tensor, "B T M"]:
        fitted = self.atoms.columns.combine(self._scale * self._standardised)
        return (self.link.observations - fitted) * self._precision

    @cached_property
    def correlation(self) -> Complex[Tensor, "B L PM"]:
        return self.by_point(self._standardised / self._scale)

    @cached_property
    def _determined(self) -> Float[Tensor, "B LP"]:
        """v s = 1 − Σ_ll / v of each column, in a form that does not cancel when v is small."""
        return (self._scaled_gram * self._inverse.mT).real.sum(2).clamp(0, 1)

    @cached_property
    def sparsity(self) -> Float[Tensor, "B L"]:
        return self.mean_by_point(self._determined / self._column_variances)

    @cached_property
    def inverse_trace(self) -> Float[Tensor, " B"]:
        return (self.length - self._determined.sum(1)) / self.loading

    @cached_property
    def unexplained(self) -> Float[Tensor, " B"]:
        return self.loading * self._determined.sum(1)

    def gradient(self, tangent: Float[Tensor, "B L D"]) -> Float[Tensor, "B L"]:
        return torch.linalg.vecdot(self._gradients, tangent)

    @cached_property
    def _gradients(self) -> Float[Tensor, "B L D"]:
        """ζ along each axis, with v_l C⁻¹φ_l = α Φ Σ e_l."""
        slopes, (batch, points) = self.atoms.derivatives, self.variances.shape
        mean = self.by_column(self.mean)[:, None]
        pull = (slopes.products(self.residual).unflatten(1, (-1, mean.shape[2])) * mean.conj()).real.sum(3)
        overlap = slopes.inner(self.atoms.columns).unflatten(1, (-1, mean.shape[2]))
        drag = (overlap * self._covariance.mT[:, None]).real.sum(3)
        return 2 * (pull - self.observations * drag).reshape(batch, -1, points, self.gains).sum(3).mT

    def overlap(self, others: Columns) -> Complex[Tensor, "B columns columns"]:
        shared = self._factor @ (self._scale * self.atoms.columns.inner(others))
        return torch.baddbmm(others.gram, shared.mH, shared, alpha=-1) * self._precision

    def errors(self, responses: Columns) -> list[Tensor]:
        return [self.loading[:, None] * m.clamp(min=1e-30) for m in responses.margins(self._factor * self._scale.mT)]

    @property
    def log_likelihood(self) -> Float[Tensor, " B"]:
        noise, diagonal = self.loading, self._factor.diagonal(dim1=1, dim2=2).real
        normaliser = self.length * (math.pi * noise).log() - (diagonal.square() * noise[:, None]).log().sum(1)
        misfit = torch.addcmul(total_energy(self._standardised), noise, self.residual_energy)
        return -misfit.add(normaliser, alpha=self.observations)
