"""Small constant tensors that stay on their device, so that a layer neither builds nor uploads them.

They are shared, and must never be changed in place.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TypeVar, cast

import torch
from jaxtyping import Int, Shaped
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from .gradients import is_transformed

_Function = TypeVar("_Function", bound=Callable[..., object])
_LARGEST_KEPT = 256  # rows of an identity matrix; building a larger one costs little beside its use
_UPLOADED = WeakTensorKeyDictionary()


def kept(build: _Function) -> _Function:
    """Keeps what `build` returns for its latest arguments, as ordinary tensors that a gradient may later need."""
    cached = lru_cache(maxsize=256)(torch.inference_mode(False)(build))
    # What is built under a transform has no values, or none outside it.
    return cast(_Function, lambda *arguments: build(*arguments) if is_transformed() else cached(*arguments))


def constant(values: Sequence[float], like: Tensor) -> Shaped[Tensor, " count"]:
    """In the type of `like`, and on its device."""
    return _constant(tuple(values), like.dtype, like.device)


def scalar(value: float, like: Tensor) -> Shaped[Tensor, ""]:
    """For `where` and the like, which would otherwise build it in each call."""
    return constant([value], like)[0]


@kept
def _constant(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)


def uploaded(values: Tensor, like: Tensor) -> Tensor:
    """`values.to(like)` for a tensor of the geometry, which is on the CPU. The copy is kept for as long as it lives."""
    if values.device == like.device or values.requires_grad or is_transformed():
        return values.to(like)
    copies, kind = _UPLOADED.setdefault(values, {}), (like.dtype, like.device)
    if kind not in copies:
        with torch.inference_mode(False):
            copies[kind] = values.to(like)
    return copies[kind]


def identity(size: int, like: Tensor) -> Shaped[Tensor, "size size"]:
    """In the type of `like`, and on its device."""
    if size > _LARGEST_KEPT:
        return torch.eye(size, dtype=like.dtype, device=like.device)
    return _identity(like.dtype, like.device)[:size, :size]


@kept
def _identity(dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.eye(_LARGEST_KEPT, dtype=dtype, device=device)


def indices(count: int, device: torch.device) -> Int[Tensor, " count"]:
    """0 to `count` − 1."""
    return _indices(1 << count.bit_length(), device)[:count]


@kept
def _indices(count: int, device: torch.device) -> Tensor:
    return torch.arange(count, device=device)
