"""The arithmetic that estimators need of a device: true single precision, and double for a few small steps."""

from collections.abc import Iterator
from contextlib import contextmanager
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
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"the device {name} is not available: {str(error).splitlines()[0]}") from None


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast, TF32 and bfloat16 products. The covariance of y spans more digits than they keep."""
    backends: Any = torch.backends
    products = backends.cuda.matmul if device.type == "cuda" else backends.mkldnn.matmul
    before = products.fp32_precision
    reduced = before not in ("ieee", "none")
    if reduced:
        products.fp32_precision = "ieee"
    try:
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        if reduced:
            products.fp32_precision = before
