"""Running a module of single precision in double, without copying or changing it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}


def weights_as(dtype: torch.dtype, *modules: nn.Module | None) -> AbstractContextManager[Any]:
    """Within this, and on this thread alone, the weights of the `modules` are at least as precise as `dtype`.

    Gradients still reach them.
    """
    if dtype in _WIDER:
        return nullcontext()
    weights = (
        own for module in set(modules) if module is not None for own in (*module.parameters(), *module.buffers())
    )
    narrow = [weight for weight in weights if weight.dtype in _WIDER]
    return _InDoublePrecision(narrow) if narrow else nullcontext()


class _InDoublePrecision(TorchFunctionMode):
    def __init__(self, weights: Sequence[Tensor]) -> None:
        super().__init__()
        self._doubles = {id(weight): weight.to(_WIDER[weight.dtype]) for weight in weights}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        options = {name: self._doubled(value) for name, value in (kwargs or {}).items()}
        return func(*map(self._doubled, args), **options)

    def _doubled(self, argument: Any) -> Any:
        if type(argument) in (list, tuple):
            return type(argument)(map(self._doubled, argument))
        return self._doubles.get(id(argument), argument)
