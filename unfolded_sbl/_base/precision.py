"""The arithmetic that estimators need of a device: true single precision, and double for a few small steps."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch

from .errors import InputError


def check_double_precision(device: torch.device | str) -> None:
    """Raise if `device` is of a kind that has no float64."""
    if str(device).startswith("mps"):
        raise InputError("Apple's MPS device has no float64, which the estimators need; use the CPU")


def check_device(name: str) -> torch.device:
    """The device that `name` stands for, if this machine has it and estimators can run on it."""
    check_double_precision(name)
    try:
        probe = torch.zeros(1, device=name)
        probe.item()  # the meta device holds no numbers
        return probe.device
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise InputError(f"the device {name} is not available: {str(error).splitlines()[0]}") from None


class SharedSwitch:
    """Holds a process-wide setting of torch's while any thread is inside. The last to leave puts it back.

    Args:
        switch: makes the setting, and returns what undoes it; None if it was right already.
    """

    def __init__(self, switch: Callable[[], Callable[[], None] | None]) -> None:
        self._switch, self._lock, self._inside = switch, threading.Lock(), 0
        self._undo: Callable[[], None] | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._undo = self._switch() or self._undo
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside == 0 and self._undo is not None:
                self._undo()
                self._undo = None


def _exact_products(products: Any, parent: Any) -> Callable[[], None] | None:
    before = products.fp32_precision
    if before in ("ieee", "none"):
        return None
    # "none" reads as the parent's value. Writing that value back would cut the parent off.
    own = "none" if parent.fp32_precision == before else before
    products.fp32_precision = "ieee"
    return partial(setattr, products, "fp32_precision", own)


_ON_CUDA = SharedSwitch(lambda: _exact_products(torch.backends.cuda.matmul, torch.backends.cudnn))
_ON_CPU = SharedSwitch(lambda: _exact_products(torch.backends.mkldnn.matmul, torch.backends.mkldnn))  # type: ignore[attr-defined]


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast, TF32 and bfloat16 products. The covariance of y spans more digits than they keep.

    torch has one setting of the products for all threads. It is touched only if the user has reduced it.
    """
    with _ON_CUDA if device.type == "cuda" else _ON_CPU, torch.autocast(device.type, enabled=False):
        yield


@contextmanager
def on_the_cpu() -> Iterator[None]:
    """Make new tensors on the CPU and compute there in `full_precision`, whatever the default device is."""
    cpu = torch.device("cpu")
    # Entering a device slows every call of torch's.
    with nullcontext() if torch.get_default_device() == cpu else cpu, full_precision(cpu):
        yield


def in_precision(model: torch.nn.Module, dtype: torch.dtype) -> Any:
    """`model`, in the precision of `dtype`. Where `.to` would drop the imaginary part of a weight, this keeps it."""
    return model._apply(partial(cast, dtype=dtype))


def cast(tensor: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    """`tensor` in the precision of `dtype`. It stays complex, real or whole."""
    if tensor.is_complex():
        return tensor.to(dtype.to_complex())
    return tensor.to(dtype.to_real()) if tensor.is_floating_point() else tensor
