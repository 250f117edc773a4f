"""y and the noise, as callers give them."""

import warnings
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from .._base.errors import MAX_OBSERVATIONS, MAX_PILOTS, InputError, check_count
from .._base.inputs import as_complex, as_tensor, check_finite
from .._base.linalg import eigvalsh
from .._base.precision import check_double_precision

TOO_SHORT = "y is too short to tell the noise from the channel"


def batched(name: str, value: Any, axes: int) -> Tensor:
    """With a batch axis, which one channel of so many `axes` may go without."""
    tensor = as_complex(name, value)
    return tensor[None] if tensor.ndim == axes else tensor


def as_observations(value: Any, letters: list[str], may_repeat: bool, raw: bool) -> Complex[Tensor, "B T ..."]:
    """y. `letters` name the axes of one channel; a `raw` one has neither X nor positions to show its T."""
    given = as_complex("y", value)
    y = batched("y", given, len(letters))
    if not len(letters) < y.ndim <= len(letters) + 1 + may_repeat or y.numel() == 0:
        shapes = [letters, ["B", *letters]] + [["B", "T", "M", *letters[1:]]] * may_repeat
        listed = " or ".join(f"[{', '.join(shape)}]" for shape in shapes)
        raise InputError(f"y must be non-empty, of shape {listed}, not {list(given.shape)}")
    if raw and y.ndim > given.ndim and len(given) > 1:
        warnings.warn(
            f"y of shape {list(given.shape)} is read as one channel at {len(given)} antennas; say so with y[None], "
            f"or give y[:, None] for {len(given)} channels at one antenna",
            stacklevel=3,
        )
    check_count("the number of pilots", y.shape[1], MAX_PILOTS)
    check_double_precision(y.device)
    for size in y.shape[2:]:
        check_count("the number of observations or subcarriers", size, MAX_OBSERVATIONS)
    return y


def as_sounded(value: Any, resources: tuple[int, ...]) -> Bool[Tensor, "*last"] | None:
    """Which of the `resources` [S, K] carry pilots, on the CPU. None if all do."""
    given = torch.as_tensor(value, device="cpu")
    shapes = {resources, resources[-1:]} - {()}
    if not shapes:
        raise InputError("sounded needs subcarriers or times: it says which of them carry pilots")
    if tuple(given.shape) not in shapes:
        expected = " or ".join(str(list(shape)) for shape in sorted(shapes, key=len))
        raise InputError(f"sounded has shape {list(given.shape)}, but y calls for {expected}")
    if not ((given == 0) | (given == 1)).all():
        raise InputError("sounded must hold booleans, or zeros and ones, and not indices")
    if not given.any():
        raise InputError("sounded is false everywhere, so no entry of y carries a pilot")
    return None if given.all() else given != 0


def as_synchronised(value: Any, has_times: bool) -> bool | None:
    """True, False or None."""
    if value is not None and not isinstance(value, bool | np.bool_):
        raise InputError(f"synchronised must be True, False or None, not {value!r}")
    if value is not None and not value and not has_times:
        raise InputError("synchronised=False needs times: it gives each sounding its own gain, phase and timing")
    return None if value is None else bool(value)


def as_variances(value: Any, y: Tensor) -> Float[Tensor, " B"]:
    """One for each channel of y."""
    noise = as_tensor("noise_variance", value).flatten()
    if noise.is_complex() or len(noise) not in (1, len(y)):
        raise InputError(f"noise_variance must be real: one number, or one for each of {len(y)} channels")
    check_finite("noise_variance", noise)
    if (noise < 0).any():
        raise InputError(f"noise_variance is negative in row {int((noise < 0).nonzero()[0])}")
    return noise.to(y.device, torch.float64).expand(len(y))


def as_covariance(matrices: Complex[Tensor, "*B size size"]) -> Complex[Tensor, "#B size size"]:
    """In double precision, if they are covariances."""
    covariance = matrices.to(torch.complex128).reshape(-1, *matrices.shape[-2:])
    values, skew = eigvalsh(covariance), (covariance - covariance.mH).abs().amax((1, 2))
    if ((values[:, -1] <= 0) | (torch.maximum(-values[:, 0], skew) > 1e-5 * values[:, -1])).any():
        raise InputError("noise_covariance must be Hermitian and positive semidefinite, and not zero")
    return covariance
