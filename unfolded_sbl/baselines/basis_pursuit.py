"""The constrained l1 problem of Eq. (9), for a batch."""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .._base.linalg import eigh, energy, thin_product


def shrink(values: Tensor, threshold: Tensor | float) -> Tensor:
    """The proximal map of the complex l1 norm."""
    modulus = (values.real.square() + values.imag.square()).sqrt()
    return values * (1 - threshold / modulus.clamp(min=1e-20)).clamp(min=0)


def basis_pursuit(
    matrix: Complex[Tensor, "B T L"], y: Complex[Tensor, "B T"], radius: Float[Tensor, " B"], iterations: int
) -> Complex[Tensor, "B L"]:
    """min ‖t‖₁ subject to ‖y − Φt‖ ≤ `radius`, by Douglas-Rachford splitting.

    It alternates shrinkage with the exact projection onto the constraint, so every iterate is feasible. Where
    no t is, the radius grows to the least misfit. The iterations run in the precision of `y`.
    """
    wide = matrix.to(torch.complex128)
    squares, left = eigh(wide @ wide.mH)
    rank = squares > 1e-9 * squares[:, -1:]
    rotated = (left.mH @ y.to(wide)[..., None])[..., 0]
    room = (radius.square() - energy(rotated * ~rank)).clamp(min=1e-12).sqrt()
    inverse = torch.where(rank, squares, 1.0).rsqrt() * rank
    right = (inverse[..., None] * (left.mH @ wide)).to(y)  # Vᴴ of Φ = U S Vᴴ
    adjoint, target = right.mH.resolve_conj().contiguous(), (rotated * inverse).to(y)
    squares, room = (squares * rank).to(y.real), room.to(y.real)[:, None]

    def project(point: Tensor, multiplier: Tensor) -> tuple[Tensor, Tensor]:
        gap = target - thin_product(right, point[..., None])[..., 0]
        misfit = squares * energy(gap[..., None])
        for _ in range(4):  # Newton on 1 / ‖residual‖, which is nearly linear in the multiplier
            damping = 1 / (1 + multiplier * squares)
            terms = misfit * damping.square()
            norm2 = terms.sum(1, keepdim=True).clamp(min=1e-30)
            slope = (terms * squares * damping).sum(1, keepdim=True).clamp(min=1e-30)
            multiplier = (multiplier + (norm2.sqrt() / room - 1) * norm2 / slope).clamp(min=0)
        taken = gap * (multiplier * squares / (1 + multiplier * squares))
        return point + thin_product(adjoint, taken[..., None])[..., 0], multiplier

    point, multiplier = project(y.new_zeros(len(y), matrix.shape[2]), torch.zeros_like(room))
    threshold, feasible = 0.3 * (energy(point) / y.shape[1]).sqrt()[:, None], point
    for _ in range(iterations):
        sparse = shrink(point, threshold)
        feasible, multiplier = project(2 * sparse - point, multiplier)
        point = point + 1.6 * (feasible - sparse)
    return feasible
