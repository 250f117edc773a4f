"""What pilots and beams make of a channel, written out."""

from jaxtyping import Complex
from torch import Tensor


def through_pilots(
    X: Complex[Tensor, "*pilots T N"], h: Complex[Tensor, "B N ..."], beams: Tensor | None = None
) -> Tensor:
    """X h, for any of the shapes that X may have; and then through the user's `beams`."""
    if X.ndim < 4:
        y = (X @ as_columns(h)).reshape(len(h), -1, *h.shape[2:])
    else:
        y = (X @ h.reshape(*h.shape[:2], -1, h.shape[-1]).movedim(3, 1)).movedim(1, 3).reshape(len(h), -1, *h.shape[2:])
    return through_beams(beams, y)


def through_beams(beams: Complex[Tensor, "*B R U"] | None, h: Complex[Tensor, "B N ..."]) -> Tensor:
    """What the user's `beams` make of h."""
    return h if beams is None else through_pilots(beams.to(h), h.transpose(1, 2)).transpose(1, 2)


def as_columns(values: Tensor) -> Tensor:
    """y or h as [B, rows, everything else]."""
    return values.reshape(*values.shape[:2], -1)
