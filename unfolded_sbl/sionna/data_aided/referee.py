"""How far to believe the data: the pilots judge what they say.

The correction has two parts. One changes the estimate at the pilots, where it can be checked. The other is the motion
between the pilots and beyond them. What the pilots refute of the first is the measure of the error in the second.
"""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ..._base.linalg import squared

_SLACK = 2  # the error of the first stage may be so many times its forecast; more lets wrong corrections through
_UNSEEN = 2  # the motion's error, over that at the pilots, since it is extrapolated
_CHANCE = 4  # deviations by which a residual must stand out along the band; with fewer, noise would pass for error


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


def unexplained(
    residual: Complex[Tensor, "B N P"],
    noise: Complex[Tensor, "B N N"],
    pilots: Complex[Tensor, "U P"],
    tones: Int[Tensor, " P"],
    subcarriers: int,
) -> Float[Tensor, "B K"]:
    """The error that the `residual` of the pilots on these `tones` shows, where it stands out along the band.

    Neither stage follows a channel that jumps, as the time-domain channel does at the edges of the band.
    """

    def around(values: Float[Tensor, "B P"]) -> Float[Tensor, "B K"]:
        by_tone = values.new_zeros(len(values), subcarriers).index_add(1, tones, values)
        return 3 * avg_pool1d(by_tone, 3, stride=1, padding=1)

    whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(noise), residual.to(noise), upper=False)
    powers = squared(whitened).sum(1).to(residual.real)
    draws = residual.shape[1] * around(torch.ones_like(powers))
    level = around(powers) / draws  # NaN where no pilot is near
    typical = level.nanmedian(1, keepdim=True).values.clamp(min=1)
    error = (1 - typical / level) * around(squared(residual).mean(1)) / around(squared(pilots).sum(0, keepdim=True))
    return error.where(level > typical * (1 + _CHANCE * draws.rsqrt()), 0)
