"""What an estimator is given: y = X h + n, and what is known beside it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from .arrays import Array, as_frequency, as_tensor
from .errors import MAX_PILOTS, InputError, check_count


@dataclass(frozen=True)
class Rays:
    """The true paths of each channel: direction cosines, each gain's mean power and, if it is fixed, its phase."""

    directions: Float[Tensor, "B P D"]
    powers: Float[Tensor, "B P"]
    phases: Float[Tensor, "B P"] | None = None


class Measurement:
    """A batch of B channels observed through T pilots at N antennas. Takes tensors or NumPy arrays.

    Args:
        y: received pilots, [B, T] or [T]; or [B, T, M] for M observations that share their directions.
        X: pilots sent, [T, N] or [B, T, N].
        positions: metres; see `Array`.
        frequency: downlink carrier, Hz.
        h_uplink: uplink least-squares estimate, [B, N] or [B, N, M].
        uplink_frequency: its carrier, Hz.
        h: the true channel, [B, N] or [B, N, M], for scoring only.
        noise_variance: of one entry of y, a scalar or [B]. Only some baselines read it.
        rays: the true paths. Only the oracle reads them.
    """

    def __init__(
        self,
        y: Any,
        X: Any,
        positions: Any,
        frequency: Any,
        *,
        h_uplink: Any = None,
        uplink_frequency: Any = None,
        h: Any = None,
        noise_variance: Any = None,
        rays: Rays | None = None,
    ) -> None:
        self.array = Array(positions, frequency)
        self.y = _batched("y", y)
        if self.y.ndim not in (2, 3) or self.y.numel() == 0:
            raise InputError(f"y must be non-empty, of shape [T], [B, T] or [B, T, M], not {list(self.y.shape)}")
        check_count("the number of pilots", self.y.shape[1], MAX_PILOTS)
        batch, pilots, antennas = len(self.y), self.y.shape[1], self.array.antennas
        self.X = _complex("X", X)
        self._check("y", self.y, list(self.y.shape))
        self._check("X", self.X, [pilots, antennas], [batch, pilots, antennas])
        _check_pilot_power(self.X)

        self.h = None if h is None else _batched("h", h)
        if self.h is not None:
            self._check("h", self.h, [batch, antennas, *self.y.shape[2:]])

        if h_uplink is not None and uplink_frequency is None:
            raise InputError("h_uplink needs uplink_frequency, its carrier in Hz")
        self.h_uplink = None if h_uplink is None else _batched("h_uplink", h_uplink)
        self.uplink_frequency: float | None = None
        if self.h_uplink is not None:
            self._check("h_uplink", self.h_uplink, [batch, antennas], [batch, antennas, *self.y.shape[2:]])
            self.uplink_frequency = as_frequency("uplink_frequency", uplink_frequency)
            if not 0.05 < self.uplink_frequency / self.frequency < 20:
                raise InputError(
                    f"uplink_frequency is {self.uplink_frequency:.3g} but frequency is {self.frequency:.3g}; "
                    "check the units: both are in Hz"
                )

        self.noise_variance = None if noise_variance is None else self._noise(noise_variance)
        self.rays = rays

    def _check(self, name: str, value: Tensor, *shapes: list[int]) -> None:
        if list(value.shape) not in shapes:
            expected = " or ".join(dict.fromkeys(map(str, shapes)))
            raise InputError(
                f"{name} has shape {list(value.shape)}, but y of shape {list(self.y.shape)} and "
                f"{self.array.antennas} positions call for {expected}"
            )
        if value.device != self.y.device:
            raise InputError(f"{name} is on {value.device} but y is on {self.y.device}")
        check_finite(name, value)

    def _noise(self, value: Any) -> Tensor:
        noise = as_tensor("noise_variance", value).flatten()
        if noise.is_complex() or len(noise) not in (1, len(self)):
            raise InputError(f"noise_variance must be real: one number, or one for each of {len(self)} channels")
        check_finite("noise_variance", noise)
        if (noise < 0).any():
            raise InputError(f"noise_variance is negative in row {int((noise < 0).nonzero()[0])}")
        return noise.to(self.y.device, torch.float64).expand(len(self))

    @property
    def positions(self) -> Float[Tensor, "N D"]:
        """Element positions in the array's line or plane, metres."""
        return self.array.positions

    @property
    def frequency(self) -> float:
        """The downlink carrier, Hz."""
        return self.array.frequency

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: int | slice | Tensor) -> "Measurement":
        """Some of the channels, still as a batch."""
        index = torch.tensor([rows]) if isinstance(rows, int) else rows
        part = self._map(lambda tensor: tensor[index])
        part.X = self.X if self.X.ndim == 2 else self.X[index]
        return part

    def to(self, device: torch.device | str) -> "Measurement":
        """The same measurement on `device`."""
        moved = self._map(lambda tensor: tensor.to(device))
        moved.X = self.X.to(device)
        return moved

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Measurement":
        result = copy.copy(self)
        for name in ("y", "h", "h_uplink", "noise_variance"):
            if getattr(self, name) is not None:
                setattr(result, name, change(getattr(self, name)))
        if self.rays is not None:
            parts = {name: change(part) for name, part in vars(self.rays).items() if part is not None}
            result.rays = Rays(**parts)
        return result

    def __repr__(self) -> str:
        uplink = "" if self.h_uplink is None else ", with uplink"
        return f"Measurement(y={list(self.y.shape)}, X={list(self.X.shape)}, {self.frequency:g} Hz{uplink})"


def check_finite(name: str, values: Tensor) -> None:
    """Raise if `values` holds NaN or inf, and name the first rows that do."""
    if values.detach().sum().isfinite():
        return
    rows = [str(row) for row, part in enumerate(values) if not part.isfinite().all()]
    if rows:
        more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
        raise InputError(f"{name} has NaN or inf in row {', '.join(rows[:5])}{more} (counting from 0)")


def _check_pilot_power(pilots: Tensor) -> None:
    for row, matrix in enumerate(pilots if pilots.ndim == 3 else [pilots]):
        if not matrix.any():
            raise InputError("X is all zero" + (f" in row {row}" if pilots.ndim == 3 else ""))


def _complex(name: str, value: Any) -> Tensor:
    tensor = as_tensor(name, value)
    if tensor.dtype in (torch.complex64, torch.complex128):
        return tensor.resolve_conj()
    return tensor.to(torch.complex128 if tensor.dtype == torch.float64 else torch.complex64)


def _batched(name: str, value: Any) -> Tensor:
    tensor = _complex(name, value)
    return tensor[None] if tensor.ndim == 1 else tensor
