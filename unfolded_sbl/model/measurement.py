"""What an estimator is given: y = X h + n, and what is known beside it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from .._base.config import suggestion
from .._base.errors import InputError
from .._base.gradients import refuse_transforms
from .._base.inputs import as_frequency, as_tensor, check_finite
from .._base.records import altered, mapped
from ..algebra.sensing import Sensing
from ..axes import Axis
from ..axes.aperture import Aperture
from ..axes.frequency import as_delay_range
from ..axes.near_field import as_min_distance
from ..axes.time import as_doppler_range
from .collate import collate
from .given_matrices import as_noise_covariance, as_pilots, as_user_beams, check_tensor, with_checked_sensing
from .layout import Layout
from .pattern import Pattern
from .pilots import along_axis
from .ranges import shares_left_by_pilots
from .rays import Rays
from .validation import as_observations, as_sounded, as_synchronised, as_variances, batched


class Measurement(Layout):
    """A batch of B channels observed through T pilots at N antennas. Takes tensors or NumPy arrays.

    y is [B, T, U, S, K] and h is [B, N, U, S′, K′], without the axes that are not given: U needs `user_array`, S needs
    `times`, and K needs `subcarriers`. One channel may go without B. In place of U there may be M observations that
    share their paths but not their gains.

    Args:
        y: received pilots.
        X: pilots sent, [T, N] or [B, T, N]. If they differ by subcarrier, [B, K, T, N]; by sounding, [B, S, T, N], or
            [B, S, K, T, N] where there are subcarriers. B may then be 1, and so may the K after S. None is the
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
        sounded: booleans [S, K], [K] or, without subcarriers, [S]: the entries of y that carry pilots. An entry at
            which y or X is zero on all antennas carries none either.
        synchronised: False if each sounding has a gain, a phase and a timing of its own, as Wi-Fi packets do. With
            None, the SBL estimators let the evidence decide for each channel.
    """

    user_beams: Complex[Tensor, "*B R U"] | None = None
    sounded: Bool[Tensor, "*last"] | None = None
    synchronised: bool | None = None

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
        sounded: Any = None,
        synchronised: bool | None = None,
    ) -> None:
        refuse_transforms()
        self._set_arrays(positions, frequency, polarisation, user_array)
        self._set_extra_axes(extra_axes)
        self.min_distance = None if min_distance is None else as_min_distance(min_distance, self.array)
        user = user_array is not None or user_beams is not None
        letters = ["T", *["U"] * user, *["own"] * len(extra_axes), *["S"] * (times is not None)]
        lone = subcarriers is not None and as_tensor("subcarriers", subcarriers).shape == (1,) and letters == ["T"]
        letters += ["K"] * (subcarriers is not None and not lone)
        self.y = as_observations(y, letters, may_repeat=not user, raw=X is None and positions is None)
        self._set_band(self.y.shape[-1] if self.y.ndim > 2 else 1, subcarriers, output_subcarriers, delay_range)
        self._set_times(self.y.shape[-1 - (subcarriers is not None)], times, output_times, doppler_range)
        self.squint = bool(squint)
        self.X = as_pilots(self, X)
        self.user_beams = as_user_beams(self, user_beams)
        self.extra_axes = tuple(with_checked_sensing(self, axis) for axis in self.extra_axes)
        self.sounded = None if sounded is None else as_sounded(sounded, self.resource_shape)
        if self.sounded is not None:
            self.y = self.y.where(self.sounded.to(self.y.device), 0)
        check_finite("y", self.y)
        self.synchronised = as_synchronised(synchronised, self.times is not None)

        self.h = None if h is None else batched("h", h, len(letters))
        if self.h is not None:
            check_tensor(self, "h", self.h, list(self.channel_shape))
        self._set_uplink(None if h_uplink is None else batched("h_uplink", h_uplink, len(letters)), uplink_frequency)

        self.rays, self.blind, self.combiner = rays, bool(blind), bool(combiner)
        self.noise_covariance = None if noise_covariance is None else as_noise_covariance(self, noise_covariance)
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
        check_tensor(self, "h_uplink", estimate, *[whole[:2] + whole[3:]] * self.repeated, whole)
        self.uplink_frequency = as_frequency("uplink_frequency", frequency)
        if not 0.05 < self.uplink_frequency / self.frequency < 20:
            raise InputError(
                f"uplink_frequency is {self.uplink_frequency:.3g} but frequency is {self.frequency:.3g}; "
                "check the units: both are in Hz"
            )

    @property
    def sizes(self) -> tuple[int, ...]:
        sizes = list(self.y.shape[1:])
        for axis, matrix in self.matrices().items():
            sizes[axis] = matrix.shape[-1]
        return tuple(sizes)

    @property
    def axis_count(self) -> int:
        return self.y.ndim - 1

    @property
    def resource_shape(self) -> tuple[int, ...]:
        """[S, K], without the axes that y lacks."""
        count = (self.times is not None) + self._has_band_axis
        return tuple(self.y.shape[self.y.ndim - count :])

    @property
    def repeated(self) -> bool:
        """Whether y has an axis of M observations."""
        return self.has_user_axis and self.user_array is None and self.user_beams is None

    @property
    def varies_by_sounding(self) -> bool:
        """Whether X does."""
        return self.moving and self.X.ndim == 3 + len(self.resource_shape)

    def matrices(self) -> dict[int, Complex[Tensor, "#B *varied rows size"]]:
        """X and each other matrix through which y sees an axis of h, by the number of that axis."""
        given = {0: self.X, 1: self.user_beams}
        found = {
            axis: matrix[None] if matrix.ndim == 2 else matrix for axis, matrix in given.items() if matrix is not None
        }
        for number, axis in enumerate(self.extra_axes, 1 + self.has_user_axis):
            if axis.sensing is not None:
                found[number] = axis.sensing[None].to(self.y.device)
        return found

    def pattern(self) -> Pattern:
        """What is sent on which resource elements."""
        return Pattern.of(self.matrices(), self.sounded, self.sizes, self._has_band_axis)

    def shares_of_ranges(self, axes: Sequence[Axis]) -> tuple[float, float]:
        """Those of the first channel. `prepare` keeps channels apart whose pilots leave other shares."""

        def by_element(values: Tensor, trail: int) -> Tensor:
            """With both S and K before the `trail`ing axes."""
            missing = [1] * (len(self.resource_shape) + trail - values.ndim)
            values = values.reshape(*missing, *values.shape)
            return values[None] if self.times is None else values if self._has_band_axis else values[:, None]

        varied = {axis: by_element(matrix[0], 2) for axis, matrix in self.matrices().items() if matrix.ndim > 3}
        sounded = None if self.sounded is None else by_element(self.sounded, 0)
        return shares_left_by_pilots(varied, axes, sounded, self.times, self.subcarriers)

    def sensing(self, aperture: Aperture, repeats: bool = True) -> Sensing:
        """What maps h to y, in factors."""
        return self.pattern().sensing(aperture, repeats)

    def sense(self, channel: Complex[Tensor, "B N ..."]) -> Complex[Tensor, "B T ..."]:
        """The y that a `channel` at the soundings and the pilots' subcarriers would give without noise."""
        for axis, matrix in self.matrices().items():
            channel = along_axis(axis, matrix, channel)
        return channel if self.sounded is None else channel * self.sounded.to(channel.device)

    def changed(self, **attributes: Any) -> "Measurement":
        """A copy with other attributes. Their values are not checked."""
        for name in attributes:
            if isinstance(getattr(type(self), name, None), property) or not hasattr(self, name):
                raise InputError(f"a Measurement has no {name} to change{suggestion(name, list(vars(self)))}")
        return altered(self, **attributes)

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

        def own_rows(matrix: Tensor) -> Tensor:
            return matrix[index] if matrix.ndim > 2 and len(matrix) > 1 else matrix

        return self._mapped(lambda values: values[index], own_rows)

    def to(self, device: torch.device | str) -> "Measurement":
        """The same measurement on `device`."""

        def moved(values: Tensor) -> Tensor:
            return values.to(device)

        return self._mapped(moved, moved)

    def _mapped(
        self, of_channels: Callable[[Tensor], Tensor], of_matrices: Callable[[Tensor], Tensor]
    ) -> "Measurement":
        """With one change to what each channel has of its own, and another to what the channels may share."""
        own = {
            "y": self.y,
            "h": self.h,
            "h_uplink": self.h_uplink,
            "noise_variance": self.noise_variance,
            "rays": self.rays,
        }
        shared = {"X": self.X, "user_beams": self.user_beams, "noise_covariance": self.noise_covariance}
        return self.changed(**mapped(own, of_channels), **mapped(shared, of_matrices))

    def at_the_pilots(self) -> "Measurement":
        """With the channel wanted where it is sounded, and without h."""
        axes = tuple(axis.at_the_pilots() for axis in self.extra_axes)
        return self.changed(h=None, output_subcarriers=None, output_times=None, extra_axes=axes)

    def without_positions(self) -> "Measurement":
        """As if the station's had not been given."""
        return self.changed(_frequency=self.frequency, array=None, min_distance=None)

    def on_subcarriers(self, chosen: Tensor) -> "Measurement":
        """With the pilots of some subcarriers only, given as a mask or as indices. The channel is wanted as before."""
        if self.subcarriers is None:
            raise InputError("this measurement has no subcarriers")
        part = self._thinned(-1, chosen)
        subcarriers = self.subcarriers[chosen.cpu()]
        if self.delay_range is not None:
            as_delay_range(self.delay_range, subcarriers)
        return part.changed(subcarriers=subcarriers, output_subcarriers=self.channel_subcarriers)

    def on_soundings(self, chosen: Tensor) -> "Measurement":
        """The same for some of the soundings."""
        if self.times is None:
            raise InputError("this measurement has no times")
        part = self._thinned(self.time_axis, chosen)
        times = self.times[chosen.cpu()]
        if self.doppler_range is not None:
            as_doppler_range(self.doppler_range, times)
        return part.changed(times=times, output_times=self.channel_times)

    def _thinned(self, axis: int, chosen: Tensor) -> "Measurement":
        part = self.on_entries(axis, chosen)
        if part.y.shape[axis] < min(2, self.y.shape[axis]):
            in_band = axis == -1 and self.wideband
            samples, found = ("subcarriers", "delays") if in_band else ("soundings", "Doppler shifts")
            raise InputError(f"y or X is zero on all {samples} but one, or all; {found} need at least two")
        return part

    def on_entries(self, axis: int, chosen: Tensor) -> "Measurement":
        """With the `chosen` entries of one of the last two axes of y, in y and in all pilots that differ along it."""

        def thinned(values: Tensor | None, lead: int = 0, trail: int = 0) -> Any:
            if values is None or values.ndim - lead - trail < -axis or values.shape[axis - trail] == 1:
                return values
            return values.movedim(axis - trail, 0)[chosen.to(values.device)].movedim(0, axis - trail).contiguous()

        return self.changed(
            y=thinned(self.y),
            h_uplink=thinned(self.h_uplink),
            X=thinned(self.X, lead=1, trail=2),
            sounded=thinned(self.sounded),
            extra_axes=tuple(own.changed(sensing=thinned(own.sensing, trail=2)) for own in self.extra_axes),
        )

    def __repr__(self) -> str:
        uplink = "" if self.h_uplink is None else ", with uplink"
        return f"Measurement(y={list(self.y.shape)}, X={list(self.X.shape)}, {self.frequency:g} Hz{uplink})"


default_collate_fn_map[Measurement] = collate  # how torch's manual teaches a `DataLoader` a new type
