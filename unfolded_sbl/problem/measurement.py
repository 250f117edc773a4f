"""What an estimator is given: y = X h + n, and what is known beside it."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..algebra.sensing import Sensing
from ..axes import Axis
from ..axes.aperture import Aperture
from ..axes.frequency import as_delay_range
from ..axes.near_field import as_min_distance
from ..axes.time import as_doppler_range
from ..base.errors import MAX_ANTENNAS, InputError, check_count
from ..base.inputs import as_complex, as_frequency, as_tensor, check_finite
from .given import as_covariance, as_received, as_variances, batched
from .layout import Layout
from .rays import Rays


class Measurement(Layout):
    """A batch of B channels observed through T pilots at N antennas. Takes tensors or NumPy arrays.

    y is [B, T, U, S, K] and h is [B, N, U, S′, K′], without the axes that are not given: U needs `user_array`, S needs
    `times`, and K needs `subcarriers`. One channel may go without B. In place of U there may be M observations that
    share their paths but not their gains.

    Args:
        y: received pilots.
        X: pilots sent, [T, N] or [B, T, N]; or [B, K, T, N] or [1, K, T, N] if they differ by subcarrier. None is the
            identity: y is a raw estimate of the channel.
        positions: metres, as for `Array`; or an `Array`. With None the antennas share the paths' delays and Doppler
            shifts, and each has gains of its own.
        frequency: downlink carrier, Hz. An `Array` brings its own.
        h_uplink: uplink least-squares estimate, shaped as h would be at the pilots; it may go without M.
        uplink_frequency: its carrier, Hz.
        h: the true channel, for scoring only.
        noise_variance: of one entry of n, a scalar or [B]. Some baselines need it, and the SBL estimators use it.
        blind: `noise_variance` is a simulation's truth, so only the methods that need it may read it.
        combiner: the noise arises before X, as in a hybrid receiver: y = X (h + n).
        noise_covariance: of n along T, if it is not white: [T, T] or [B, T, T], or N × N with a combiner. Its mean
            diagonal is the default of `noise_variance`.
        rays: the true paths. Only the oracle reads them.
        subcarriers: Hz from the carrier, [K]. Absolute frequencies serve too, as does one spacing.
        output_subcarriers: where the channel is wanted, [K′], if not at `subcarriers`.
        delay_range: the least and the greatest delay to look for, in seconds. Pilots Δf apart cannot tell apart
            delays that differ by 1 / Δf; the default is −0.1 / Δf to 0.9 / Δf.
        squint: the arrays' responses change across the band, as real ones do. Some simulators leave that out.
        min_distance: metres to the nearest source. It turns on the near field of the station's array.
        polarisation: as for `Array`, which brings its own.
        user_array: the user's elements: positions in metres, with the same sign as the station's, or an `Array`.
        user_beams: W, [R, U] or [B, R, U]. y then has R in place of U, with entries Σ W[r, u] · h[u] plus white noise.
        times: of the soundings in seconds, [S], at any intervals; or one interval, from 0. A path turns as
            exp(+j 2π ν t).
        output_times: when the channel is wanted, [S′], if not at `times`: between the soundings, or after them.
        doppler_range: the least and the greatest ν to look for, in Hz; the default is ±0.5 over the interval.
        extra_axes: axes of your own, which follow U.
    """

    user_beams: Complex[Tensor, "*B R U"] | None = None

    def __init__(
        self,
        y: Any,
        X: Any = None,
        positions: Any = None,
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
        user_array: Any = None,
        user_beams: Any = None,
        times: Any = None,
        output_times: Any = None,
        doppler_range: Any = None,
        extra_axes: Sequence[Axis] = (),
    ) -> None:
        self._set_arrays(positions, frequency, polarisation, user_array)
        self._set_extra_axes(extra_axes)
        self.min_distance = None if min_distance is None else as_min_distance(min_distance, self.array)
        user = user_array is not None or user_beams is not None
        letters = ["T", *["U"] * user, *["own"] * len(extra_axes), *["S"] * (times is not None)]
        lone = subcarriers is not None and as_tensor("subcarriers", subcarriers).shape == (1,) and letters == ["T"]
        letters += ["K"] * (subcarriers is not None and not lone)
        self.y = as_received(y, letters, may_repeat=not user, raw=X is None and positions is None)
        self._set_band(self.y.shape[-1] if self.y.ndim > 2 else 1, subcarriers, output_subcarriers, delay_range)
        self._set_times(self.y.shape[-1 - (subcarriers is not None)], times, output_times, doppler_range)
        self.squint = bool(squint)
        self.X = self._pilots(X)
        self.user_beams = self._beams(user_beams)

        self.h = None if h is None else batched("h", h, len(letters))
        if self.h is not None:
            self._check("h", self.h, list(self.channel_shape))
        self._set_uplink(None if h_uplink is None else batched("h_uplink", h_uplink, len(letters)), uplink_frequency)

        self.rays, self.blind, self.combiner = rays, bool(blind), bool(combiner)
        self.noise_covariance = None if noise_covariance is None else self._covariance(noise_covariance)
        if noise_variance is None and self.noise_covariance is not None:
            noise_variance = self.noise_covariance.diagonal(dim1=1, dim2=2).real.mean(1)
        self.noise_variance = None if noise_variance is None else as_variances(noise_variance, self.y)

    def _set_uplink(self, estimate: Tensor | None, frequency: Any) -> None:
        self.h_uplink = estimate
        self.uplink_frequency: float | None = None
        if estimate is None:
            return
        if frequency is None or self.frequency == math.inf:
            raise InputError("h_uplink needs uplink_frequency and frequency, the two carriers in Hz")
        whole = [len(self), *self.sizes]
        self._check("h_uplink", estimate, *[whole[:2] + whole[3:]] * self.repeated, whole)
        self.uplink_frequency = as_frequency("uplink_frequency", frequency)
        if not 0.05 < self.uplink_frequency / self.frequency < 20:
            raise InputError(
                f"uplink_frequency is {self.uplink_frequency:.3g} but frequency is {self.frequency:.3g}; "
                "check the units: both are in Hz"
            )

    def _beams(self, value: Any) -> Tensor | None:
        """Also checks the sizes of y that the other axes call for."""
        beams = None if value is None else as_complex("user_beams", value)
        expected = [] if self.user_array is None or beams is not None else [self.user_array.antennas]
        first = 2 + (self.has_user_axis and not expected)
        expected += [axis.size for axis in self.extra_axes]
        if (found := list(self.y.shape[first : first + len(expected)])) != expected:
            raise InputError(
                f"y has shape {list(self.y.shape)}, with {found} where user_array and extra_axes call for {expected}"
            )
        if beams is not None:
            elements = beams.shape[-1:] if self.user_array is None else [self.user_array.antennas]
            self._check("user_beams", beams, *([*batch, self.y.shape[2], *elements] for batch in ([], [len(self)])))
            if not beams.any((-2, -1)).all():
                raise InputError("user_beams is all zero")
        return beams

    def _pilots(self, value: Any) -> Tensor:
        pilots = self.y.shape[1]
        if value is None and self.array is not None and self.array.antennas != pilots:
            raise InputError(
                f"without X, y is a raw estimate with a row for each of {self.array.antennas} positions, "
                f"but it has shape {list(self.y.shape)}"
            )
        X = torch.eye(pilots, dtype=self.y.dtype, device=self.y.device) if value is None else as_complex("X", value)
        antennas = self.array.antennas if self.array is not None else X.shape[-1] if X.ndim else 1
        shape = [pilots, check_count("the number of antennas", antennas, MAX_ANTENNAS)]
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
            known = "the other arguments" if self.array is None else f"{self.array.antennas} positions"
            given = f"y of shape {list(self.y.shape)} and {known}"
            raise InputError(f"{name} has shape {list(value.shape)}, but {given} call for {expected}")
        if value.device != self.y.device:
            raise InputError(f"{name} is on {value.device} but y is on {self.y.device}")
        check_finite(name, value)

    def _covariance(self, value: Any) -> Tensor:
        covariance, size = as_complex("noise_covariance", value), self.X.shape[-1 if self.combiner else -2]
        self._check("noise_covariance", covariance, [size, size], [1, size, size], [len(self), size, size])
        return as_covariance(covariance)

    @property
    def sizes(self) -> tuple[int, ...]:
        users = self.y.shape[2:3] if self.user_beams is None else self.user_beams.shape[-1:]
        return self.X.shape[-1], *users, *self.y.shape[3:]

    @property
    def repeated(self) -> bool:
        """Whether y has an axis of M observations."""
        return self.has_user_axis and self.user_array is None and self.user_beams is None

    @property
    def offsets_of_y(self) -> Tensor | None:
        """The subcarrier of each entry, in a shape that broadcasts."""
        return self.subcarriers

    def joint_maps(self) -> dict[int, Tensor]:
        """The maps of the axes that the pilots join in one factor of the `Sensing`: a matrix, and then entries."""
        if self.X.ndim < 4:
            return {}
        tones = torch.arange(self.X.shape[1], device=self.X.device).repeat(self.X.shape[2])
        return {0: self.X.transpose(1, 2).flatten(1, 2), len(self.sizes) - 1: tones}

    def sensing(self, aperture: Aperture, repeats: bool = True) -> Sensing:
        """What maps h to y."""
        return Sensing.of(aperture, self.X, self.user_beams, self.joint_maps(), repeats)

    @property
    def uplink_ratio(self) -> float:
        """The uplink's carrier over the downlink's."""
        assert self.uplink_frequency is not None
        return 1 + (self.uplink_frequency - self.frequency) / self.carrier

    @property
    def channel_shape(self) -> tuple[int, ...]:
        """The shape of h and of its estimate."""
        return len(self), *self.wanted_sizes

    @property
    def known_noise(self) -> Float[Tensor, " B"] | None:
        """`noise_variance`, if a method that could do without it may use it."""
        return None if self.blind else self.noise_variance

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Any) -> "Measurement":
        """Some of the channels, still as a batch. `rows` is an index, several, a mask or a slice."""
        index = rows
        if not isinstance(rows, slice) or (rows.step or 1) < 0:
            chosen = np.arange(len(self))[rows.cpu().numpy() if isinstance(rows, Tensor) else rows]
            index = torch.tensor(chosen.reshape(-1).tolist(), dtype=torch.long, device=self.y.device)
        part = self._map(lambda tensor: tensor[index])
        for name in ("X", "user_beams", "noise_covariance"):
            if (own := getattr(self, name)) is not None and own.ndim > 2 and len(own) > 1:
                setattr(part, name, own[index])
        return part

    def at_the_pilots(self) -> "Measurement":
        """With the channel wanted where it is sounded, and without h."""
        part = copy.copy(self)
        part.h = part.output_subcarriers = part.output_times = None
        part.extra_axes = tuple(axis.changed(wanted_places=None) for axis in self.extra_axes)
        return part

    def without_positions(self) -> "Measurement":
        """As if the station's had not been given."""
        part = copy.copy(self)
        part._frequency, part.array, part.min_distance = self.frequency, None, None
        return part

    def on_subcarriers(self, chosen: Tensor) -> "Measurement":
        """With the pilots of some subcarriers only, given as a mask or as indices. The channel is wanted as before."""
        if self.subcarriers is None:
            raise InputError("this measurement has no subcarriers")
        part = self._thinned(-1, chosen)
        part.subcarriers, part.output_subcarriers = self.subcarriers[chosen.cpu()], self.channel_subcarriers
        part.X = self.X[:, chosen] if self.X.ndim == 4 else self.X
        if self.delay_range is not None:
            as_delay_range(self.delay_range, part.subcarriers)
        return part

    def on_soundings(self, chosen: Tensor) -> "Measurement":
        """The same for some of the soundings."""
        if self.times is None:
            raise InputError("this measurement has no times")
        part = self._thinned(self.time_axis, chosen)
        part.times, part.output_times = self.times[chosen.cpu()], self.channel_times
        if self.doppler_range is not None:
            as_doppler_range(self.doppler_range, part.times)
        return part

    def _thinned(self, axis: int, chosen: Tensor) -> "Measurement":
        part = copy.copy(self)
        index: tuple[Any, ...] = (..., chosen, *[slice(None)] * (-1 - axis))
        part.y, part.h_uplink = self.y[index], None if self.h_uplink is None else self.h_uplink[index]
        if part.y.shape[axis] < min(2, self.y.shape[axis]):
            what = (
                "subcarriers but one, or all; delays"
                if axis == -1 and self.wideband
                else "soundings but one, or all; Doppler shifts"
            )
            raise InputError(f"y or X is zero on all {what} need at least two")
        return part

    def to(self, device: torch.device | str) -> "Measurement":
        """The same measurement on `device`."""
        moved = self._map(lambda tensor: tensor.to(device))
        for name in ("X", "user_beams", "noise_covariance"):
            if getattr(self, name) is not None:
                setattr(moved, name, getattr(self, name).to(device))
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
