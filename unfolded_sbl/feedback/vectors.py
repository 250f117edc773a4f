"""The direction of a channel, which is all that a report of rank 1 conveys."""

import torch
from jaxtyping import Complex
from torch import Tensor

from .._base.linalg import eigh

_LEAST_GAP = 1e-6  # between the two largest eigenvalues, whose sum is at most 1; it bounds the gradient at a tie


def unit_norm(values: Tensor, dim: int) -> Tensor:
    """`values` with unit norm along `dim`, whatever their units. Zero stays zero."""
    largest = values.detach().abs().amax(dim, keepdim=True)
    scaled = values / torch.where(largest > 0, largest, 1)
    # The largest entry is now 1, so a norm far below 1 belongs to a vector of zeros.
    return scaled / torch.linalg.vector_norm(scaled, dim=dim, keepdim=True).clamp(min=0.5)


def leading_vectors(h: Complex[Tensor, "B N U K"]) -> Complex[Tensor, "B N K"]:
    """The leading left singular vector of each [N, U] matrix, or zero where that matrix is zero."""
    if h.shape[2] == 1:
        return unit_norm(h[:, :, 0], dim=1)
    matrices = unit_norm(h.flatten(1, 2), dim=1).reshape(h.shape).movedim(3, 1)
    combiners = _leading_eigenvector(matrices.mH @ matrices)
    return unit_norm((matrices @ combiners)[..., 0].mT, dim=1)


def _leading_eigenvector(gram: Complex[Tensor, "*B U U"]) -> Complex[Tensor, "*B U 1"]:
    """Its gradient is that of first-order perturbation. torch's own is NaN where any two eigenvalues are equal."""
    values, vectors = eigh(gram.detach())
    leading = vectors[..., -1:]
    others = vectors[..., :-1]
    gaps = (values[..., -1:] - values[..., :-1]).clamp(min=_LEAST_GAP)
    perturbation = gram - gram.detach()
    return leading + others @ (others.mH @ perturbation @ leading / gaps[..., None])


def phase_of(values: Tensor) -> Tensor:
    """exp(j arg), which is 1 at zero."""
    return torch.where(values == 0, 1, values.sgn())
