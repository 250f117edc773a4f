"""How far to believe the data: the pilots judge what they say.

The correction has two parts. One changes the estimate at the pilots, where it can be checked. The other is the motion
between the pilots and beyond them. What the pilots refute of the first is the measure of the error in the second.
"""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..._base.linalg import squared

_SLACK = 2  # the error of the first stage may be so many times its forecast; more lets wrong corrections through
_UNSEEN = 2  # the motion's error, over that at the pilots, since it is extrapolated


class Belief(NamedTuple):
    """The shares of each stream's correction that are taken.

    Attributes:
        refuted: the power of what the pilots refute.
    """

    at_the_pilots: Float[Tensor, "B U"]
    motion: Float[Tensor, "B U"]
    refuted: Float[Tensor, "B U"]


def judged(
    residual: Complex[Tensor, "B N P"],
    pilots: Complex[Tensor, "B U P"],
    change: Complex[Tensor, "B U N P"],
    promised: Float[Tensor, "B U"],
    firmness: Float[Tensor, "B U"],
    motion: Float[Tensor, "B U"],
) -> Belief:
    """The shares that minimise Stein's estimate of the error.

    A right correction takes out the noise that the first stage has fitted, so it raises the pilots' residual by as much
    as it lowers the error, and no more.

    Args:
        residual: what the first estimate and the motion leave of the P resource elements with pilots.
        pilots: what each stream sent there.
        change: of the estimate there.
        promised: by how much the correction claims to lower the variance of the error there.
        firmness: how surely the data were decided. Sure ones are pilots too, and need only fit as well as noise allows.
        motion: the power of the other part.
    """
    heard = change * pilots[:, :, None]
    count = (residual.shape[1] * squared(pilots).sum(2)).clamp(min=1e-30)
    # Where the changes of two streams cancel, the pilots have nothing to say against them.
    size, wanted = ((heard.conj() * other[:, None]).real.sum((2, 3)) / count for other in (heard.sum(1), residual))
    size = size.clamp(min=0)
    noise = (squared(residual)[:, None] * (pilots != 0)[:, :, None]).sum((2, 3)) / count
    supported = (_SLACK * promised.clamp(min=0) + firmness.square() * noise + wanted).clamp(min=0).minimum(size)
    refuted = size - supported
    tiny = torch.finfo(size.dtype).tiny
    return Belief(
        1 - refuted / (squared(heard).sum((2, 3)) / count).maximum(size + tiny),
        (1 - _UNSEEN * refuted / (motion + tiny)).clamp(min=0),
        refuted,
    )
