"""Keeping only the states between layers for the backward pass, which computes the rest again."""

from collections.abc import Callable
from typing import Any

from torch import nn
from torch.utils.checkpoint import checkpoint

from .._base.precision import full_precision
from .._base.promotion import weights_as
from .state import State


def checkpointed(function: Callable[..., Any], owner: nn.Module) -> Callable[..., Any]:
    """The same `function` of a state and of the `owner`'s weights."""

    def in_isolation(state: State, *others: Any) -> Any:
        # The backward pass runs this outside the estimator's call. A product that a state had kept would outlive it.
        with full_precision(state.points.device), weights_as(state.points.dtype, owner):
            result = function(state.recomputed(), *others)
        return result.recomputed() if isinstance(result, State) else result

    return lambda *arguments: checkpoint(in_isolation, *arguments, use_reentrant=False, preserve_rng_state=False)
