"""White noise is no louder than y is in the quietest stretch of its band, as in an antenna's stop band."""

import math

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from ..._base.linalg import squared
from ..fit import Fit, typical_residual

_STRETCH, _STRETCHES = 8, 16  # subcarriers in a stretch at the least, and stretches at the most
_FAR_ABOVE = 8  # chance takes no stretch of so many subcarriers this far below its mean


def noise_ceiling(fit: Fit) -> tuple[Float[Tensor, " B"], Bool[Tensor, " B"]]:
    """That power, in the link's units; and where most of the residual is far above it, and so is no noise."""
    link, band, shape = fit.state.downlink.link, fit.problem.band, fit.problem.y.shape
    stretches = 0 if band is None or fit.problem.pattern.varies else min(shape[-1] // _STRETCH, _STRETCHES)
    if stretches < 2:
        return torch.full_like(link.power, math.inf), torch.zeros_like(link.knows_noise)
    powers = squared(link.sensing.unflattened(link.observations.detach(), shape)).flatten(1, -2).mean(1, keepdim=True)
    ceiling = adaptive_avg_pool1d(powers, stretches).amin((1, 2))
    return ceiling, typical_residual(fit.state) > _FAR_ABOVE * ceiling
