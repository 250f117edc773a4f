"""A module as one operation, which `torch.compile` puts into its graph without looking inside.

Inductor has no kernels for complex numbers, and it silently loses some scatters into them (torch 2.13). So it must not
rewrite a layer.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn

# An operation takes only tensors and numbers, so it finds its module by a key.
_MODULES: WeakValueDictionary[int, nn.Module] = WeakValueDictionary()


class Opaque(nn.Module):
    """A module that can be called as one operation."""

    def __new__(cls, *_: Any, **__: Any) -> Self:
        module = super().__new__(cls)  # a copy comes through here too, though not through __init__
        _MODULES[id(module)] = module
        return module

    def as_one_operation(self, inputs: list[Tensor], shape: list[int], dtype: torch.dtype) -> Tensor:
        """`self(*inputs)`, which has this `shape` and `dtype`. The backward pass runs it again."""
        return _call(id(self), inputs, list(self.parameters()), shape, dtype)


@contextmanager
def _with_lazy_views() -> Iterator[None]:
    """The compiler's first call runs an operation in a mode in which a lazy `conj` would be ignored."""
    excluding, keys = torch._C._SetExcludeDispatchKeyGuard, torch.DispatchKey
    with excluding(keys.Conjugate, False), excluding(keys.Negative, False), excluding(keys.ADInplaceOrView, False):
        yield


def _run(key: int, inputs: list[Tensor], weights: list[Tensor]) -> Tensor:
    module = _MODULES[key]
    named = dict(zip(dict(module.named_parameters()), weights, strict=True))
    return torch.func.functional_call(module, named, tuple(inputs)).contiguous()


@torch.library.custom_op("unfolded_sbl::call", mutates_args=())
def _call(key: int, inputs: list[Tensor], weights: list[Tensor], shape: list[int], dtype: torch.dtype) -> Tensor:
    with _with_lazy_views():
        return _run(key, inputs, weights)


@torch.library.custom_op("unfolded_sbl::pull_back", mutates_args=())
def _pull_back(key: int, inputs: list[Tensor], weights: list[Tensor], gradient: Tensor) -> list[Tensor]:
    with _with_lazy_views():
        of_inputs, of_weights = torch.func.vjp(lambda *both: _run(key, *both), inputs, weights)[1](gradient)
        return [own.resolve_conj().clone(memory_format=torch.contiguous_format) for own in (*of_inputs, *of_weights)]


def _remember(ctx: Any, inputs: Any, output: Tensor) -> None:
    ctx.key, given, weights, *_ = inputs
    ctx.count = len(given)
    ctx.save_for_backward(*given, *weights)


def _backward(ctx: Any, gradient: Tensor) -> Any:
    saved, count = list(ctx.saved_tensors), ctx.count
    gradients = _pull_back(ctx.key, saved[:count], saved[count:], gradient)
    return None, gradients[:count], gradients[count:], None, None


_call.register_fake(lambda key, inputs, weights, shape, dtype: inputs[0].new_empty(shape, dtype=dtype))
_call.register_autograd(_backward, setup_context=_remember)
_pull_back.register_fake(lambda key, inputs, weights, _: [own.new_empty(own.shape) for own in (*inputs, *weights)])
