"""What the stretches of a band say of the noise.

White noise is no louder than y is in the quietest stretch, as in an antenna's stop band.
"""

import math

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from ..._base.linalg import squared
from ..fit import Fit, typical_residual

_STRETCH, _STRETCHES = 8, 16  # subcarriers in a stretch at the least, and stretches at the most
_CHANCE = 8  # standard deviations of a stretch's power, by which the quietest may lie below the typical one
_HEARD = 0.5  # of y: where the paths leave less, they show that the channel gets through
_FAR_ABOVE = 8  # chance takes no stretch of so many subcarriers this far below its mean


def noise_ceiling(fit: Fit) -> tuple[Float[Tensor, " B"], Bool[Tensor, " B"]]:
    """That power, in the link's units; and where most of the residual is far above it, and so is no noise."""
    link = fit.state.downlink.link
    if fit.problem.pattern.varies or (powers := _by_stretch(fit, link.observations)) is None:
        return torch.full_like(link.power, math.inf), torch.zeros_like(link.knows_noise)
    ceiling = powers.amin(1)
    return ceiling, typical_residual(fit.state) > _FAR_ABOVE * ceiling


def rise_along_the_band(fit: Fit, residual: Complex[Tensor, "B T M"]) -> Float[Tensor, " B"] | float:
    """The mean power of the `residual` over that in its quietest stretch, if most stretches are clearly louder.

    A dense part is even along the band. So noise has risen that far above the thermal variance that a user would state.
    """
    left, shown = _by_stretch(fit, residual), _by_stretch(fit, fit.state.downlink.link.observations)
    if left is None or shown is None:
        return 1.0
    mean, typical = left.mean(1).clamp(min=1e-30), left.median(1).values
    quietest = quietest_heard(left / mean[:, None], left / shown.clamp(min=1e-30))
    by_chance = 1 + _CHANCE / math.sqrt(residual[0].numel() / left.shape[1])
    return (1 / quietest).where(quietest * mean * by_chance < typical, 1)


def quietest_heard(powers: Float[Tensor, "B parts"], shares: Float[Tensor, "B parts"]) -> Float[Tensor, " B"]:
    """The least of these relative `powers`, in the parts of y of which the paths leave only small `shares`.

    A dead antenna or a stop band is quiet for want of a channel, which says nothing of the noise elsewhere.
    """
    return powers.where(shares < _HEARD, 1).amin(1).clamp(1e-3, 1)


def _by_stretch(fit: Fit, values: Complex[Tensor, "B T M"]) -> Float[Tensor, "B stretches"] | None:
    """The mean power of entries that are laid out as y is. None unless there are at least two stretches."""
    shape = fit.problem.y.shape
    stretches = 0 if fit.problem.band is None else min(shape[-1] // _STRETCH, _STRETCHES)
    if stretches < 2:
        return None
    powers = squared(fit.state.downlink.link.sensing.unflattened(values.detach(), shape))
    return adaptive_avg_pool1d(powers.flatten(1, -2).mean(1, keepdim=True), stretches)[:, 0]
