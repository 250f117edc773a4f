"""What pilots and beams make of a channel, written out."""

import torch
from jaxtyping import Bool, Complex
from torch import Tensor

_UNITARY = 1e-4  # how far XᴴX may be from a multiple of I


def through_pilots(
    X: Complex[Tensor, "*pilots T N"], h: Complex[Tensor, "B N ..."], beams: Tensor | None = None
) -> Tensor:
    """X h, for any of the shapes that X may have; and then through the user's `beams`."""
    varied = max(0, X.ndim - 3)
    if varied == 0:
        y = X @ as_columns(h)
    else:
        last, front = tuple(range(-varied, 0)), tuple(range(1, 1 + varied))
        by_entry = h.reshape(*h.shape[:2], -1, *h.shape[-varied:]).movedim(last, front)
        y = (X @ by_entry).movedim(front, last)
    return through_beams(beams, y.reshape(len(h), -1, *h.shape[2:]))


def through_beams(beams: Complex[Tensor, "*B R U"] | None, h: Complex[Tensor, "B N ..."]) -> Tensor:
    """What the user's `beams` make of h."""
    return h if beams is None else along_axis(1, beams, h)


def along_axis(axis: int, matrix: Complex[Tensor, "*pilots rows size"], h: Complex[Tensor, "B N ..."]) -> Tensor:
    """`through_pilots`, along another of a channel's axes than the first."""
    return through_pilots(matrix.to(h), h.transpose(1, axis + 1)).transpose(1, axis + 1)


def as_columns(values: Tensor) -> Tensor:
    """y or h as [B, rows, everything else]."""
    return values.reshape(*values.shape[:2], -1)


def is_unitary(X: Complex[Tensor, "B T N"]) -> Bool[Tensor, " B"]:
    """Whether X is a multiple of a unitary matrix, so that y is as good as a raw estimate of the channel."""
    if X.shape[1] != X.shape[2]:
        return torch.zeros(len(X), dtype=torch.bool, device=X.device)
    X = X.detach().to(torch.complex128)
    X = X * (X.shape[2] ** 0.5 / X.norm(dim=(1, 2), keepdim=True))
    return (X.mH @ X - torch.eye(X.shape[2], device=X.device)).abs().amax((1, 2)) <= _UNITARY
