"""What training minimises."""

import torch
from torch import Tensor

from ..estimate import Estimate, layer_errors, nmse

_FLOOR = 1e-5  # so that near-perfect channels do not draw the effort away from hard ones


def decibels(ratio: Tensor) -> Tensor:
    """10 log₁₀."""
    return 10 * ratio.log10()


def nmse_loss(estimate: Estimate, true: Tensor, inner_weight: float) -> Tensor:
    """Mean NMSE in dB. `inner_weight` of it is taken over all layers, the later ones weighing more."""
    loss = decibels(nmse(estimate.channel, true) + _FLOOR).mean()
    if inner_weight == 0:
        return loss
    inner = decibels(layer_errors(estimate, true) + _FLOOR).mean(0)
    ramp = torch.arange(1, len(inner) + 1).to(inner)
    return (1 - inner_weight) * loss + inner_weight * (inner @ ramp) / ramp.sum()


def forecast_loss(estimate: Estimate, true: Tensor) -> Tensor:
    """The gamma deviance of `expected_nmse`, which is least at the mean of the true NMSE.

    Past a twentyfold miss it grows only as a logarithm, so that one channel cannot swamp a batch's gradient.
    """
    assert estimate.expected_nmse is not None
    ratio = nmse(estimate.channel.detach(), true) / estimate.expected_nmse
    return (ratio.clamp(max=20) + 20 * (ratio / 20).clamp(min=1).log() - ratio.log() - 1).mean()
