"""Running a module of single precision in double, without copying or changing it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode


class InDoublePrecision(TorchFunctionMode):
    """Within this, and on this thread alone, every call that is given a weight of the `module` gets it as float64.

    Gradients still reach the weights.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        weights = (*module.parameters(), *module.buffers())
        wider = {torch.float32: torch.float64, torch.complex64: torch.complex128}
        self._doubles = {id(weight): weight.to(wider[weight.dtype]) for weight in weights if weight.dtype in wider}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        options = {name: self._doubled(value) for name, value in (kwargs or {}).items()}
        return func(*map(self._doubled, args), **options)

    def _doubled(self, argument: Any) -> Any:
        if type(argument) in (list, tuple):
            return type(argument)(map(self._doubled, argument))
        return self._doubles.get(id(argument), argument)
