"""What a call owes to autograd and to the user's own code, and which of torch's transforms it cannot serve."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from .errors import InputError

_OURS = ("unfolded_sbl.", "torch.nn.modules.")
_PLAIN = (bool, int, float, str, type(None))
_MODULE_STATE = set(vars(nn.Module())) - {"_parameters", "_buffers", "_modules"}


def _contents(*holders: Any) -> Iterator[Any]:
    """The `holders`, and every tensor and object that their attributes lead to."""
    waiting, seen = list(holders), set()
    while waiting:
        if isinstance(item := waiting.pop(), _PLAIN) or id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, list | tuple | dict):
            waiting += item.values() if isinstance(item, dict) else item
            continue
        yield item
        if not isinstance(item, Tensor) and _derives_from_ours(item.__class__):
            own = getattr(item, "__dict__", {})
            waiting += map(own.get, own.keys() - _MODULE_STATE)


def _needs_gradient(item: Any) -> bool:
    return isinstance(item, Tensor) and item.requires_grad and torch.is_grad_enabled()


def _is_users_code(item: Any) -> bool:
    if isinstance(item, nn.Module) and (item._forward_hooks or item._forward_pre_hooks):
        return True
    return _derives_from_ours(item.__class__) and not type(item).__module__.startswith(_OURS)


@lru_cache(maxsize=256)
def _derives_from_ours(kind: type) -> bool:
    return any(base.__module__.startswith(_OURS) for base in kind.__mro__)


def records_gradient(*holders: Any) -> bool:
    """Whether a gradient is wanted for any tensor that they hold."""
    return any(map(_needs_gradient, _contents(*holders)))


def is_plain_inference(*holders: Any) -> bool:
    """Whether a call may switch autograd off and use threads.

    A user's block, hook or axis forbids both. It may keep state, or use a hidden tensor of an outer network.
    """
    return not any(_needs_gradient(item) or _is_users_code(item) for item in _contents(*holders))


def is_mapped() -> bool:
    """Whether the call is within one of the transforms of `torch.func`."""
    return torch._C._are_functorch_transforms_active()


def is_transformed() -> bool:
    """Whether tensors are stand-ins: within `torch.func`, or while torch traces the code."""
    is_faked = torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None
    return is_faked or is_mapped()


def refuse_transforms() -> None:
    """Raise within those that need fixed sizes and no reading of values."""
    if is_mapped() or torch.compiler.is_exporting() or torch.jit.is_tracing():
        raise InputError(
            "an estimator cannot be exported, traced or transformed by torch.func, since its sizes and depth depend on "
            "the data. Make model.plan(measurement) beforehand, which can"
        )
