"""How well a report gives the direction of a channel."""

from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .._base.errors import InputError
from .._base.inputs import as_complex, check_finite
from .vectors import leading_vectors


def sgcs(estimated: Any, true: Any) -> Float[Tensor, " B"]:
    """The squared generalised cosine similarity |wᴴŵ|² of unit vectors, as a mean over the subbands.

    It is 1 where the directions agree, whatever their scale and phase. Each argument is [B, N], [B, N, subbands] or
    [B, N, U, subbands]. The last stands for the leading left singular vector of each subband.
    """
    reported = _as_directions("the estimate", estimated)
    wanted = _as_directions("h", true)
    if reported.shape != wanted.shape or reported.device != wanted.device:
        raise InputError(
            f"as [B, N, subbands], the estimate is {list(reported.shape)} on {reported.device}, "
            f"but h is {list(wanted.shape)} on {wanted.device}"
        )
    silent = ~wanted.any(1).all(1)
    if silent.any():
        raise InputError(f"h is all zero on a subband in row {int(silent.nonzero()[0])}, so it has no direction")
    return torch.view_as_real((wanted.conj() * reported).sum(1)).square().sum(2).mean(1)


def _as_directions(name: str, value: Any) -> Complex[Tensor, "B N subbands"]:
    channels = as_complex(name, value)
    if channels.ndim not in (2, 3, 4) or channels.numel() == 0:
        raise InputError(
            f"{name} has shape {list(channels.shape)}, but must be [B, N], [B, N, subbands] or [B, N, U, subbands]"
        )
    check_finite(name, channels)
    subbands = channels.shape[-1] if channels.ndim > 2 else 1
    return leading_vectors(channels.reshape(*channels.shape[:2], -1, subbands))
