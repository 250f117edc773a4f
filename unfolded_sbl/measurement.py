"""What an estimator is given: y = X h + n, and what is known beside it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from .arrays import Array
from .errors import MAX_PILOTS, InputError, check_count
from .inputs import as_complex, as_frequency, as_tensor, check_finite
from .precision import check_double_precision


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
        positions: metres, as for `Array`; or an `Array`.
        frequency: downlink carrier, Hz. An `Array` brings its own.
        h_uplink: uplink least-squares estimate, [B, N] or [B, N, M].
        uplink_frequency: its carrier, Hz.
        h: the true channel, [B, N] or [B, N, M], for scoring only.
        noise_variance: of one entry of n, a scalar or [B]. Some baselines need it, and the SBL estimators use it.
        blind: `noise_variance` is a simulation's truth, so only the methods that need it may read it.
        combiner: the noise arises before X, as in a hybrid receiver: y = X (h + n).
        noise_covariance: of n, if it is not white: [T, T] or [B, T, T], or N × N with a combiner. Its mean diagonal
            is the default of `noise_variance`.
        rays: the true paths. Only the oracle reads them.
    """

    def __init__(
        self,
        y: Any,
        X: Any,
        positions: Any,
        frequency: Any = None,
        *,
        h_uplink: Any = None,
        uplink_frequency: Any = None,
        h: Any = None,
        noise_variance: Any = None,
        blind: bool = False,
        combiner: bool = False,
        noise_covariance: Any = None,
        rays: Rays | None = None,
    ) -> None:
        if isinstance(positions, Array):
            positions, frequency = positions.positions, positions.frequency if frequency is None else frequency
        self.array = Array(positions, frequency)
        self.y = _batched("y", y)
        if self.y.ndim not in (2, 3) or self.y.numel() == 0:
            raise InputError(f"y must be non-empty, of shape [T], [B, T] or [B, T, M], not {list(self.y.shape)}")
        check_count("the number of pilots", self.y.shape[1], MAX_PILOTS)
        batch, pilots, antennas = len(self.y), self.y.shape[1], self.array.antennas
        check_double_precision(self.y.device)
        self.X = as_complex("X", X)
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

        self.rays, self.blind, self.combiner = rays, bool(blind), bool(combiner)
        self.noise_covariance = None if noise_covariance is None else self._covariance(noise_covariance)
        if noise_variance is None and self.noise_covariance is not None:
            noise_variance = self.noise_covariance.diagonal(dim1=1, dim2=2).real.mean(1)
        self.noise_variance = None if noise_variance is None else self._noise(noise_variance)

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

    def _covariance(self, value: Any) -> Tensor:
        covariance, size = as_complex("noise_covariance", value), self.X.shape[-1 if self.combiner else -2]
        self._check("noise_covariance", covariance, [size, size], [1, size, size], [len(self), size, size])
        covariance = covariance.to(torch.complex128).reshape(-1, size, size)
        values, skew = torch.linalg.eigvalsh(covariance), (covariance - covariance.mH).abs().amax((1, 2))
        if ((values[:, -1] <= 0) | (torch.maximum(-values[:, 0], skew) > 1e-5 * values[:, -1])).any():
            raise InputError("noise_covariance must be Hermitian and positive semidefinite, and not zero")
        return covariance

    @property
    def known_noise(self) -> Float[Tensor, " B"] | None:
        """`noise_variance`, if a method that could do without it may use it."""
        return None if self.blind else self.noise_variance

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

    def __getitem__(self, rows: Any) -> "Measurement":
        """Some of the channels, still as a batch. `rows` is an index, several, a mask or a slice."""
        index = rows
        if not isinstance(rows, slice) or (rows.step or 1) < 0:
            chosen = np.arange(len(self))[rows.cpu().numpy() if isinstance(rows, Tensor) else rows]
            index = torch.tensor(chosen.reshape(-1).tolist(), dtype=torch.long, device=self.y.device)
        part = self._map(lambda tensor: tensor[index])
        part.X = self.X if self.X.ndim == 2 else self.X[index]
        if self.noise_covariance is not None and len(self.noise_covariance) > 1:
            part.noise_covariance = self.noise_covariance[index]
        return part

    def to(self, device: torch.device | str) -> "Measurement":
        """The same measurement on `device`."""
        moved = self._map(lambda tensor: tensor.to(device))
        moved.X = self.X.to(device)
        if self.noise_covariance is not None:
            moved.noise_covariance = self.noise_covariance.to(device)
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


def _check_pilot_power(pilots: Tensor) -> None:
    for row, matrix in enumerate(pilots if pilots.ndim == 3 else [pilots]):
        if not matrix.any():
            raise InputError("X is all zero" + (f" in row {row}" if pilots.ndim == 3 else ""))


def _batched(name: str, value: Any) -> Tensor:
    tensor = as_complex(name, value)
    return tensor[None] if tensor.ndim == 1 else tensor
