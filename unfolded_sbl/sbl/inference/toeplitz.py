"""The posterior in the form that suits an evenly spaced line whose every element is observed, as on the uplink."""

import math

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from ...threads import cached_property
from ..linalg import real_dot, thin_product
from .posterior import Posterior


class ToeplitzPosterior(Posterior):
    """The same posterior where C is Toeplitz. One factorisation is left, and no product of N² L terms.

    φᴴC⁻¹φ needs only the sums of the diagonals of C⁻¹, which follow from its first column (Gohberg and Semencul).
    That form cancels, so it is in double precision.
    """

    @cached_property
    def _turn(self) -> float:
        """The phase from one element to the next, for each unit of u."""
        places = self.link.aperture.places[:, 0]
        return 2 * math.pi * float(places[1] - places[0])

    @cached_property
    def _powers(self) -> Complex[Tensor, "B L T"]:
        """√N Φᴴ, with phases counted from the first element."""
        side, turns = math.ceil(self.length**0.5), self._turn * self.atoms.directions.double()
        steps = torch.arange(side, dtype=turns.dtype, device=turns.device)
        coarse, fine = (torch.complex(phase.cos(), phase.sin()) for phase in (turns * (side * steps), turns * steps))
        return (coarse[..., None] * fine[..., None, :]).flatten(2)[..., : self.length]

    @cached_property
    def _offsets(self) -> Float[Tensor, " T"]:
        return torch.arange(self.length, dtype=torch.float64, device=self.variances.device)

    @cached_property
    def loading(self) -> Float[Tensor, " B"]:
        return self._above_rounding(self.variances.sum(1))

    @cached_property
    def _factored(self) -> tuple[Complex[Tensor, "B T T"], Int[Tensor, " B"]]:
        """The Cholesky factor of C, and where it failed."""
        weights = (self.variances.double() / self.length)[:, None]
        row = torch.view_as_complex(
            (weights @ torch.view_as_real(self._powers).flatten(2)).reshape(len(weights), -1, 2)
        )
        lags = torch.cat([row[:, 1:].flip(1).conj(), row[:, :1].real + self.loading[:, None], row[:, 1:]], dim=1)
        return torch.linalg.cholesky_ex(lags.unfold(1, self.length, 1).flip(1))

    @cached_property
    def _solved(self) -> Complex[Tensor, "B T columns"]:
        """C⁻¹ times y, and its first column."""
        factor, failed = self._factored
        y = self.link.observations.to(factor)
        right = torch.cat([y, (self._offsets == 0).to(y)[:, None].expand(len(y), -1, -1)], dim=2)
        right = right.masked_fill(failed[:, None, None] > 0, torch.nan)  # which the estimator reports
        halfway = torch.linalg.solve_triangular(factor, right, upper=False)
        return torch.linalg.solve_triangular(factor.mH, halfway, upper=True)

    @cached_property
    def _diagonals(self) -> Complex[Tensor, "B T"]:
        """The sums along the diagonals of C⁻¹, from the main one down."""
        first, size = self._solved[..., -1], 2 * self.length
        plain, ramped = torch.fft.fft(first, size), torch.fft.fft(first * (self.length / 2 - self._offsets), size)
        return torch.fft.ifft(2 * (plain * ramped.conj()).real)[:, : self.length] / first[:, :1].real

    @cached_property
    def _projections(self) -> tuple[Tensor, ...]:
        """Φᴴr, Φ′ᴴr, s and ½ ds / du."""
        residual, middle = self._solved[..., :-1], (self.length - 1) / 2
        sums = (self._diagonals * torch.where(self._offsets > 0, 2, 1) / self.length)[..., None]
        rates = 1j * self._turn * self._offsets[:, None]
        columns = [residual, residual * (rates - 1j * self._turn * middle), sums, sums * rates / 2]
        parts = thin_product(self._powers, torch.cat(columns, dim=2)).split([self.observations] * 2 + [1, 1], dim=2)
        centred = (-1j * self._turn * middle * self.atoms.directions.double()).exp() / math.sqrt(self.length)
        y = self.link.observations
        return *((part * centred).to(y) for part in parts[:2]), *(part[..., 0].real.to(y.real) for part in parts[2:])

    @cached_property
    def residual(self) -> Complex[Tensor, "B T M"]:
        return self._solved[..., :-1].to(self.link.observations)

    @cached_property
    def inverse_trace(self) -> Float[Tensor, " B"]:
        return self._diagonals[:, 0].real.to(self.variances)

    @cached_property
    def norms(self) -> Float[Tensor, "B L"]:
        return torch.ones_like(self.variances)

    @cached_property
    def correlation(self) -> Complex[Tensor, "B L PM"]:
        return self._projections[0]

    @cached_property
    def sparsity(self) -> Float[Tensor, "B L"]:
        return self._projections[2]

    def gradient(self, tangent: Float[Tensor, "B L D"]) -> Float[Tensor, "B L"]:
        correlation, slopes, _, drag = self._projections
        return 2 * self.variances * tangent[..., 0] * (real_dot(slopes, correlation) - self.observations * drag)

    @property
    def log_likelihood(self) -> Float[Tensor, " B"]:
        log_determinant = 2 * self._factored[0].diagonal(dim1=1, dim2=2).real.log().sum(1)
        misfit = real_dot(self.link.observations.flatten(1).to(self._solved), self._solved[..., :-1].flatten(1))
        return (-self.observations * (self.length * math.log(math.pi) + log_determinant) - misfit).to(self.variances)
