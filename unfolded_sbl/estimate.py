"""What an estimator returns, and how it is scored."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from .errors import InputError


@dataclass(frozen=True)
class Trace:
    """The estimate after each of K layers.

    Attributes:
        channel: what the estimator would have returned had it stopped there.
        log_evidence: ln p(y, α, γ, β) of the rescaled problem, up to a constant.
    """

    channel: Complex[Tensor, "B K N *M"]
    log_evidence: Float[Tensor, "B K"]
    directions: Float[Tensor, "B K L D"]
    noise_variance: Float[Tensor, "B K"]


@dataclass(frozen=True)
class Estimate:
    """Estimated channels, in the input's units. What a method does not estimate is None.

    Attributes:
        channel: ĥ.
        directions: direction cosines of L paths along the array's D axes; sin θ for a linear array.
        gains: their gains, with ĥ = Σ gain · `arrays.steering`(direction). Most are zero or near it.
        noise_variance: of one entry of y.
        expected_nmse: the estimator's own forecast of ‖ĥ − h‖² / ‖h‖².
        layers: how many layers each channel went through.
        trace: every layer's estimate, if the call asked for it.
    """

    channel: Complex[Tensor, "B N *M"]
    directions: Float[Tensor, "B L D"] | None = None
    gains: Complex[Tensor, "B L *M"] | None = None
    noise_variance: Float[Tensor, " B"] | None = None
    expected_nmse: Float[Tensor, " B"] | None = None
    layers: Int[Tensor, " B"] | None = None
    trace: Trace | None = None


def assemble(parts: Iterable[Estimate], count: int) -> Estimate:
    """Join the estimates of consecutive chunks of `count` channels, holding only one chunk at a time.

    The result is always a copy, so it is an ordinary tensor even if the chunks come from inference mode.
    """
    whole, start = None, 0
    for part in parts:
        whole = _fill(whole, part, start, count)
        start += len(part.channel)
    assert whole is not None
    return whole


def _fill(whole: Any, part: Any, start: int, count: int) -> Any:
    if isinstance(part, Tensor):
        whole = part.new_empty(count, *part.shape[1:]) if whole is None else whole
        whole[start : start + len(part)] = part
        return whole
    if part is None:
        return None
    return type(part)(
        **{key: _fill(getattr(whole, key, None), value, start, count) for key, value in vars(part).items()}
    )


def nmse(estimated: Complex[Tensor, "B ..."], true: Complex[Tensor, "B ..."]) -> Float[Tensor, " B"]:
    """‖ĥ − h‖² / ‖h‖² of each channel. The paper's NMSE is the mean of these."""
    if estimated.shape != true.shape:
        raise InputError(f"the estimate has shape {list(estimated.shape)} but h has {list(true.shape)}")
    true = true.to(torch.complex128).flatten(1)
    error = estimated.flatten(1) - true
    power = torch.linalg.vecdot(true, true).real
    if (power == 0).any():
        raise InputError(f"h is all zero in row {int((power == 0).nonzero()[0])}, so its NMSE is undefined")
    return torch.linalg.vecdot(error, error).real / power


def layer_errors(estimate: Estimate, true: Complex[Tensor, "B ..."]) -> Float[Tensor, "B K"]:
    """The NMSE of each channel after each layer of a traced estimate."""
    assert estimate.trace is not None
    channels = estimate.trace.channel
    errors = nmse(channels.flatten(0, 1), true.repeat_interleave(channels.shape[1], 0))
    return errors.reshape(channels.shape[:2])
