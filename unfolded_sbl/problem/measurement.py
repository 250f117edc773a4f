"""What an estimator is given: y = X h + n, and what is known beside it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..arrays import Array
from ..axes.antennas import Antennas
from ..axes.aperture import Aperture
from ..axes.axis import Axis, own_gains
from ..axes.frequency import Frequency, as_delay_range, as_offsets
from ..axes.near_field import NearLine
from ..base.errors import MAX_OBSERVATIONS, MAX_PILOTS, InputError, check_count
from ..base.inputs import as_complex, as_frequency, as_positive, as_tensor, check_finite
from ..base.precision import check_double_precision


@dataclass(frozen=True)
class Rays:
    """The true paths of each channel: direction cosines, each gain's mean power and, if it is fixed, its phase.

    Delays (seconds) and the distances of spherical waves (metres) count from the array's centre.
    """

    directions: Float[Tensor, "B P D"]
    powers: Float[Tensor, "B P"]
    phases: Float[Tensor, "B P"] | None = None
    delays: Float[Tensor, "B P"] | None = None
    distances: Float[Tensor, "B P"] | None = None


class Measurement:
    """A batch of B channels observed through T pilots at N antennas. Takes tensors or NumPy arrays.

    Args:
        y: received pilots, [B, T] or [T]; or [B, T, M] for M observations that share their directions; or, with
            `subcarriers`, [B, T, K] or [T, K].
        X: pilots sent, [T, N] or [B, T, N]; or [B, K, T, N] or [1, K, T, N] if they differ by subcarrier.
        positions: metres, as for `Array`; or an `Array`.
        frequency: downlink carrier, Hz. An `Array` brings its own.
        h_uplink: uplink least-squares estimate, [B, N] or [B, N, M]; with `subcarriers`, [B, N, K].
        uplink_frequency: its carrier, Hz.
        h: the true channel, [B, N], [B, N, M] or [B, N, K′], for scoring only.
        noise_variance: of one entry of n, a scalar or [B]. Some baselines need it, and the SBL estimators use it.
        blind: `noise_variance` is a simulation's truth, so only the methods that need it may read it.
        combiner: the noise arises before X, as in a hybrid receiver: y = X (h + n).
        noise_covariance: of n, if it is not white: [T, T] or [B, T, T], or N × N with a combiner. Its mean diagonal
            is the default of `noise_variance`.
        rays: the true paths. Only the oracle reads them.
        subcarriers: Hz from the carrier, [K]. Absolute frequencies serve too, as does one spacing.
        output_subcarriers: where the channel is wanted, [K′], if not at `subcarriers`.
        delay_range: the least and the greatest delay to look for, in seconds. Pilots Δf apart cannot tell apart
            delays that differ by 1 / Δf; the default is −0.1 / Δf to 0.9 / Δf.
        squint: the array's response changes across the band, as a real one does. Some simulators leave that out.
        min_distance: metres to the nearest source. It turns on the near field, for a linear array.
        polarisation: as for `Array`, which brings its own.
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
        subcarriers: Any = None,
        output_subcarriers: Any = None,
        delay_range: Any = None,
        squint: bool = True,
        min_distance: Any = None,
        polarisation: Any = None,
    ) -> None:
        if isinstance(positions, Array):
            polarisation = positions.polarisation if polarisation is None else polarisation
            positions, frequency = positions.positions, positions.frequency if frequency is None else frequency
        self.array = Array(positions, frequency, polarisation)
        self.min_distance = None if min_distance is None else self._nearest(min_distance)
        # Without its axis of channels, one channel has one axis, or two if it has several subcarriers.
        axes = 1 if subcarriers is None or as_tensor("subcarriers", subcarriers).shape == (1,) else 2
        self.y = _batched("y", y, axes)
        if self.y.ndim not in (2, 3) or self.y.numel() == 0:
            raise InputError(f"y must be non-empty, of shape [T], [B, T] or [B, T, M], not {list(self.y.shape)}")
        check_count("the number of pilots", self.y.shape[1], MAX_PILOTS)
        batch, antennas = len(self.y), self.array.antennas
        check_double_precision(self.y.device)
        check_count("the number of observations or subcarriers", self.y[0, 0].numel(), MAX_OBSERVATIONS)
        self._check("y", self.y, list(self.y.shape))
        self._set_band(subcarriers, output_subcarriers, delay_range)
        self.squint = bool(squint)
        self.X = self._pilots(X)

        self.h = None if h is None else _batched("h", h, axes)
        if self.h is not None:
            self._check("h", self.h, list(self.channel_shape))

        if h_uplink is not None and uplink_frequency is None:
            raise InputError("h_uplink needs uplink_frequency, its carrier in Hz")
        self.h_uplink = None if h_uplink is None else _batched("h_uplink", h_uplink, axes)
        self.uplink_frequency: float | None = None
        if self.h_uplink is not None:
            single = [] if self.wideband else [[batch, antennas]]
            self._check("h_uplink", self.h_uplink, *single, [batch, antennas, *self.y.shape[2:]])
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

    def _nearest(self, value: Any) -> float:
        distance = as_positive("min_distance", value, " of metres")
        if self.array.dimensions > 1:
            raise InputError(
                "the near field (min_distance) is supported for linear arrays only, and this one is planar"
            )
        length = float(self.positions.max() - self.positions.min())
        if distance < length / 2:
            raise InputError(f"min_distance is {distance:g} m, which is within an array of length {length:.3g} m")
        return distance

    def _set_band(self, subcarriers: Any, outputs: Any, delay_range: Any) -> None:
        self.subcarriers: Float[Tensor, " K"] | None = None
        self.output_subcarriers: Float[Tensor, " outputs"] | None = None
        self.delay_range: tuple[float, float] | None = None
        if subcarriers is None:
            if outputs is not None or delay_range is not None:
                raise InputError("output_subcarriers and delay_range need subcarriers: those of the last axis of y")
            return
        self.subcarriers = as_offsets("subcarriers", subcarriers, self.frequency, self.y[0, 0].numel())
        if delay_range is not None:
            self.delay_range = as_delay_range(delay_range, self.subcarriers)
        if outputs is None:
            return
        if self.wideband and as_tensor("subcarriers", subcarriers).numel() == 1:
            raise InputError(
                "with output_subcarriers, give subcarriers as a list: a spacing leaves open where they lie"
            )
        self.output_subcarriers = as_offsets("output_subcarriers", outputs, self.frequency)
        if not self.wideband and not torch.equal(self.output_subcarriers, self.subcarriers):
            raise InputError("one subcarrier shows no delay, so it cannot give the channel at other output_subcarriers")

    def _pilots(self, value: Any) -> Tensor:
        X, shape = as_complex("X", value), [self.y.shape[1], self.array.antennas]
        if X.ndim == 4 and self.subcarriers is None:
            raise InputError(f"X has shape {list(X.shape)}; pilots that differ by subcarrier need subcarriers")
        varied = [] if self.subcarriers is None else [[size, len(self.subcarriers), *shape] for size in (len(self), 1)]
        self._check("X", X, shape, [len(self), *shape], *varied)
        for row, matrix in enumerate(X if X.ndim > 2 else [X]):
            if not matrix.any():
                raise InputError("X is all zero" + (f" in row {row}" if X.ndim > 2 else ""))
        return X[:, 0].squeeze(0) if X.ndim == 4 and not self.wideband else X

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

    def aperture(self, uplink: bool = False) -> Aperture:
        """The axes of h, without that of the channels. With the `uplink`, directions are seen at two carriers."""
        carrier = self._carrier
        options: dict[str, Any] = {"squints": self.squint and self.wideband, "all_visible": uplink}
        axes: list[Axis] = [
            Antennas(self.array, carrier, **options)
            if self.min_distance is None
            else NearLine(self.array, carrier, self.min_distance, **options)
        ]
        if self.subcarriers is not None and self.wideband:
            axes.append(Frequency(self.subcarriers, self.output_subcarriers, self.delay_range, carrier))
        elif self.y.ndim == 3:
            axes.append(own_gains(self.y.shape[2]))
        return Aperture(tuple(axes))

    @property
    def _carrier(self) -> float:
        """A lone subcarrier shows no delay, and only moves the carrier."""
        if self.subcarriers is None or self.wideband or not self.squint:
            return self.frequency
        return self.frequency + float(self.subcarriers[0])

    @property
    def uplink_ratio(self) -> float:
        """The uplink's carrier over the downlink's."""
        assert self.uplink_frequency is not None
        return 1 + (self.uplink_frequency - self.frequency) / self._carrier

    @property
    def wideband(self) -> bool:
        """Whether y spans several subcarriers."""
        return self.subcarriers is not None and len(self.subcarriers) > 1

    @property
    def channel_subcarriers(self) -> Float[Tensor, " outputs"] | None:
        """Where h and its estimate lie."""
        return self.subcarriers if self.output_subcarriers is None else self.output_subcarriers

    @property
    def channel_shape(self) -> tuple[int, ...]:
        """The shape of h and of its estimate."""
        last = (
            self.y.shape[2:] if self.output_subcarriers is None or self.y.ndim == 2 else self.output_subcarriers.shape
        )
        return len(self), self.array.antennas, *last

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
        part.X = self.X if self.X.ndim == 2 or (self.X.ndim == 4 and len(self.X) == 1) else self.X[index]
        if self.noise_covariance is not None and len(self.noise_covariance) > 1:
            part.noise_covariance = self.noise_covariance[index]
        return part

    def on_subcarriers(self, chosen: Tensor) -> "Measurement":
        """With the pilots of some subcarriers only, given as a mask or as indices. The channel is wanted as before."""
        if self.subcarriers is None:
            raise InputError("this measurement has no subcarriers")
        part = copy.copy(self)
        part.subcarriers, part.output_subcarriers = self.subcarriers[chosen.cpu()], self.channel_subcarriers
        part.y, part.X = self.y[:, :, chosen], self.X[:, chosen] if self.X.ndim == 4 else self.X
        part.h_uplink = None if self.h_uplink is None else self.h_uplink[:, :, chosen]
        if self.delay_range is not None:
            as_delay_range(self.delay_range, part.subcarriers)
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


def _batched(name: str, value: Any, axes: int) -> Tensor:
    tensor = as_complex(name, value)
    return tensor[None] if tensor.ndim == axes else tensor


def through_pilots(X: Complex[Tensor, "*pilots T N"], h: Complex[Tensor, "B N M"]) -> Complex[Tensor, "B T M"]:
    """X h, for any of the shapes that X may have."""
    return X @ h if X.ndim < 4 else (X @ h.mT[..., None])[..., 0].mT
