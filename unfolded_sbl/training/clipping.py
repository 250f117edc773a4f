"""Clipping each channel's gradient as it flows back from layer to layer.

On a rare channel the iteration is chaotic, and its gradient grows by orders of magnitude through the stack.
Clipping the batch's total would leave that one channel's direction, and lose all the others.
"""

from functools import partial
from typing import Any

from torch import Tensor

from ..sbl import State, UnfoldedSBL


def clip_between_layers(model: UnfoldedSBL, ratio: float) -> None:
    """From now on, hold each channel's gradient within `ratio` times the median of its batch."""
    for layer in model.layers:
        layer.register_forward_hook(partial(_watch, ratio=ratio))


def _watch(layer: Any, inputs: Any, state: State, ratio: float) -> None:
    scales = [tensor for posterior in state.posteriors for tensor in (posterior.variances, posterior.noise_variance)]
    # Variances span many decades, so their gradients are compared with respect to the logarithm.
    watched: list[tuple[Tensor | None, Tensor | float]] = [(scale, scale.detach()) for scale in scales]
    for tensor, unit in [*watched, (state.points, 1.0), (state.memory, 1.0)]:
        if tensor is not None and tensor.requires_grad:
            tensor.register_hook(partial(_clip, unit=unit, ratio=ratio))


def _clip(gradient: Tensor | None, unit: Tensor | float, ratio: float) -> Tensor | None:
    if gradient is None:
        return None
    norms = (gradient * unit).reshape(len(gradient), -1).norm(dim=1)
    factors = (ratio * norms.median() / norms.clamp(min=1e-30)).clamp(max=1)
    return gradient * factors.reshape(-1, *[1] * (gradient.ndim - 1))
