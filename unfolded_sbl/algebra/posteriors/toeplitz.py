"""The posterior in the form that suits an evenly spaced line whose every element is observed, as on the uplink."""

import math

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from ..._base.linalg import as_pairs, from_pairs, real_dot
from ..._base.threads import cached_property
from .posterior import Posterior


class ToeplitzPosterior(Posterior):
    """The same posterior where C is Toeplitz. One factorisation is left, and no product of N² L terms.

    φᴴC⁻¹φ needs only the sums of the diagonals of C⁻¹, which follow from its first column (Gohberg and Semencul).
    That form cancels, so it is in double precision.
    """

    @cached_property
    def _turn(self) -> float:
        """The phase from one element to the next, for each unit of u."""
        step = self.link.dictionary.line_step
        assert step is not None
        return 2 * math.pi * step

    @cached_property
    def _powers(self) -> tuple[Complex[Tensor, "B side L"], Complex[Tensor, "B side L"]]:
        """√N Φ*, with phases counted from the first element: its row side · a + b is coarse[a] · fine[b]."""
        side, turns = math.ceil(self.length**0.5), self._turn * self.atoms.directions.double().mT
        steps = torch.arange(side, dtype=turns.dtype, device=turns.device)[:, None]
        coarse, fine = (torch.complex(phase.cos(), phase.sin()) for phase in (turns * (side * steps), turns * steps))
        return coarse, fine

    def _correlated(self, columns: Complex[Tensor, "B T columns"]) -> Complex[Tensor, "B L columns"]:
        """√N Φᴴ `columns`. A few columns take one factor at a time, and Φ is never formed."""
        coarse, fine = self._powers
        side = fine.shape[1]
        if columns.shape[2] > side:
            return (coarse[:, :, None] * fine[:, None]).flatten(1, 2)[:, : self.length].mT @ columns
        square = pad(columns.mT, [0, side**2 - self.length]).reshape(len(columns), -1, side)
        return from_pairs(as_pairs((square @ fine).unflatten(1, (-1, side)) * coarse[:, None]).sum(2)).mT

    @cached_property
    def _offsets(self) -> Float[Tensor, " T"]:
        return torch.arange(self.length, dtype=torch.float64, device=self.variances.device)

    @cached_property
    def loading(self) -> Float[Tensor, " B"]:
        return self._above_rounding(torch.finfo(self.variances.dtype).eps * self.variances.sum(1))

    @cached_property
    def _factored(self) -> tuple[Float[Tensor, "B T T"], Int[Tensor, " B"]]:
        """The Cholesky factor of UᴴCU, and where it failed.

        With J the reversal, U = (J + jI) / √2 is unitary, and UᴴCU = Re C + (Im C) J is real.
        """
        coarse, fine = self._powers
        row = (coarse @ (fine * (self.variances.double() / self.length)[:, None]).mT).flatten(1)[:, 1 : self.length]
        power = self.variances.double().sum(1, keepdim=True) / self.length + self.loading[:, None]
        real = torch.cat([row.real.flip(1), power, row.real], dim=1).unfold(1, self.length, 1)
        imaginary = torch.cat([row.imag.flip(1), 0 * power, -row.imag], dim=1).unfold(1, self.length, 1)
        return torch.linalg.cholesky_ex(real.flip(1).add_(imaginary).mT)

    @cached_property
    def _solved(self) -> Complex[Tensor, "B T columns"]:
        """C⁻¹ times y, and its first column."""
        factor, failed = self._factored
        y = self.link.observations.to(torch.complex128)
        right = torch.cat([y, (self._offsets == 0).to(y)[:, None].expand(len(y), -1, -1)], dim=2)
        right = as_pairs(right.flip(1) - 1j * right).masked_fill(failed[:, None, None] > 0, torch.nan)  # to be reported
        halfway = torch.linalg.solve_triangular(factor, right, upper=False)
        solved = from_pairs(torch.linalg.solve_triangular(factor.mT, halfway, upper=True).contiguous())
        return (solved.flip(1) + 1j * solved) / 2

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
        parts = self._correlated(torch.cat(columns, dim=2)).split([self.observations] * 2 + [1, 1], dim=2)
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
        log_determinant = 2 * self._factored[0].diagonal(dim1=1, dim2=2).log().sum(1)
        misfit = real_dot(self.link.observations.flatten(1).to(self._solved), self._solved[..., :-1].flatten(1))
        return (-self.observations * (self.length * math.log(math.pi) + log_determinant) - misfit).to(self.variances)
