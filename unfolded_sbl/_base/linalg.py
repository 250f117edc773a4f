"""Complex linear algebra in the forms that are fastest for batches of small matrices."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .constants import constant, identity
from .gradients import is_mapped

_BAND = 40  # narrower products lose more to their overhead than they save
_MOST_MATRICES = 2**14  # in one call of eigh: CUDA's refuses more than about 31,000, and each call has an overhead


def as_pairs(values: Tensor) -> Tensor:
    """View complex [..., K] as real [..., 2K]."""
    if torch.is_grad_enabled() or values.is_conj() or values.stride(-1) != 1 or is_mapped():
        return torch.view_as_real(values.resolve_conj()).flatten(-2)
    return values.view(values.dtype.to_real())  # one call in place of three, but it carries no gradient


def from_pairs(pairs: Tensor) -> Tensor:
    """The inverse of `as_pairs`, for a contiguous tensor."""
    return torch.view_as_complex(pairs.unflatten(-1, (-1, 2)))


def real_dot(first: Tensor, second: Tensor) -> Tensor:
    """Re Σ conj(first) · second over the last axis."""
    return torch.linalg.vecdot(as_pairs(first), as_pairs(second))


def energy(values: Tensor) -> Tensor:
    """Σ |values|² over the last axis."""
    pairs = as_pairs(values)
    return torch.linalg.vecdot(pairs, pairs)


def total_energy(values: Complex[Tensor, "B T M"]) -> Float[Tensor, " B"]:
    """Σ |values|² of each matrix, which is not copied if it lies transposed."""
    return energy((values.mT if values.stride(1) == 1 else values).flatten(1))


def mean_power(values: Complex[Tensor, "B ..."]) -> Float[Tensor, " B"]:
    """In double precision, where the square of any unit fits."""
    entries = values.to(torch.complex128).flatten(1)
    return energy(entries) / entries.shape[1]


def thin_product(matrix: Complex[Tensor, "#B L T"], columns: Complex[Tensor, "B T M"]) -> Complex[Tensor, "B L M"]:
    """`matrix @ columns` for few columns. BLAS is several times faster at the transposed product."""
    return (columns.mT @ matrix.mT).mT


def _inverse_factor(matrix: Tensor) -> Tensor:
    # Transposed throughout, because LAPACK is a fifth faster that way round.
    factor, failed = torch.linalg.cholesky_ex(matrix.mT, upper=True)
    unit = identity(matrix.shape[-1], matrix)
    # A failure marks its own channel, which the estimator reports, and leaves the batch running.
    unit = unit * torch.where(failed > 0, torch.nan, 1.0).to(matrix.dtype)[:, None, None]
    return torch.linalg.solve_triangular(factor, unit, upper=True, left=False).mT


class _InverseFactor(torch.autograd.Function):
    """Autograd's own rule takes four triangular solves; the inverse being at hand, three products do."""

    generate_vmap_rule = True
    forward = staticmethod(_inverse_factor)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, inverse: Tensor) -> None:
        ctx.save_for_backward(inverse)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (inverse,) = ctx.saved_tensors
        lower = (gradient @ inverse.mH).tril()
        lower.diagonal(dim1=-2, dim2=-1).mul_(0.5)
        return inverse.mH @ (-0.5 * (lower + lower.mH)) @ inverse


def inverse_factor(gram: Complex[Tensor, "B T T"], loading: Float[Tensor, " B"]) -> Complex[Tensor, "B T T"]:
    """The lower-triangular W with Wᴴ W = (gram + loading · I)⁻¹."""
    matrix = gram.addcmul(identity(gram.shape[-1], gram), loading.to(gram.dtype)[:, None, None])
    return _InverseFactor.apply(matrix) if torch.is_grad_enabled() else _inverse_factor(matrix)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, for a batch of any size."""
    values, vectors = zip(*map(torch.linalg.eigh, _in_parts(matrices)), strict=True)
    return torch.cat(values).reshape(matrices.shape[:-1]), torch.cat(vectors).reshape(matrices.shape)


def eigvalsh(matrices: Tensor) -> Tensor:
    """`torch.linalg.eigvalsh`, for a batch of any size."""
    return torch.cat([torch.linalg.eigvalsh(part) for part in _in_parts(matrices)]).reshape(matrices.shape[:-1])


def _in_parts(matrices: Tensor) -> tuple[Tensor, ...]:
    return matrices[None].flatten(0, -3).split(_MOST_MATRICES)


def whitened_bands(rows: Complex[Tensor, "B L T"], whitener: Complex[Tensor, "B T T"]) -> list[Tensor]:
    """The conjugate of W Φ, in bands of rows. Taking the triangular W so skips most of its zeros."""
    conjugate, length = whitener.conj().resolve_conj(), whitener.shape[-1]
    bands = math.ceil(length / _BAND)
    ends = [length * band // bands for band in range(bands + 1)]
    return [conjugate[:, start:end, :end] @ rows.mT[:, :end] for start, end in pairwise(ends)]


def column_dots(first: Sequence[Tensor], second: Sequence[Tensor]) -> Float[Tensor, "B L"]:
    """`real_dot` down each column of two matrices in bands."""
    sums = reduce(
        torch.add, ((as_pairs(one) * as_pairs(other)).sum(1) for one, other in zip(first, second, strict=True))
    )
    return sums[:, ::2] + sums[:, 1::2]


def squared(values: Tensor) -> Tensor:
    """|values|², without the root that `abs` takes."""
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def scaled(values: Tensor, factors: Tensor) -> Tensor:
    """Complex `values` times real `factors` that broadcast against them."""
    return values * factors.to(values.dtype)


def sum_of_products(first: Tensor, second: Tensor, dim: int) -> Tensor:
    """Along a short axis `dim`, without holding all the products at once."""
    pairs = zip(first.unbind(dim), second.unbind(dim), strict=True)
    total = torch.mul(*next(pairs))
    for left, right in pairs:
        total.addcmul_(left, right)
    return total


def inverse_by_entries(matrices: Tensor) -> Tensor:
    """Of positive definite matrices [B, n, n, ...], by Gauss and Jordan. It overwrites them.

    For very many matrices of a few rows, that is several times as fast as a batched factorisation.
    """
    for pivot in range(matrices.shape[1]):
        scale = 1 / matrices[:, pivot, pivot].real.clamp(min=torch.finfo(matrices.dtype).tiny)
        column = matrices[:, :, pivot].clone()
        matrices[:, :, pivot] = 0
        matrices[:, pivot, pivot] = 1
        row = matrices[:, pivot] * scale[:, None]
        matrices.addcmul_(column[:, :, None], row[:, None], value=-1)
        matrices[:, pivot] = row
    return matrices


def conjugate_times(rows: Complex[Tensor, "B L T"], factors: Float[Tensor, "B L"]) -> Complex[Tensor, "B L T"]:
    """The conjugate of each row times its factor, in one new tensor. A lazy conjugate would be copied by `bmm`."""
    pairs = as_pairs(rows) * factors[..., None]
    return from_pairs(pairs.mul_(constant((1.0, -1.0) * rows.shape[-1], pairs)))
