"""Where a channel is sampled: the one place that knows which axes there are, and their order."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from .._base.errors import InputError
from .._base.inputs import as_frequency, as_tensor
from ..arrays import Array
from ..axes.antennas import Antennas
from ..axes.aperture import Aperture
from ..axes.axis import Axis, own_gains
from ..axes.frequency import Frequency, as_delay_range, as_offsets, default_delays, implied_carrier
from ..axes.near_field import NearLine, NearPlane
from ..axes.sampling import Range, longest_range
from ..axes.time import Time, as_doppler_range, as_output_times, as_times, centred


class Layout:
    """The axes of h: [N, U, the caller's own, S, K], without those that it lacks. `Measurement` has the meanings."""

    array: Array | None = None
    user_array: Array | None = None
    min_distance: float | None = None
    extra_axes: tuple[Axis, ...] = ()
    times: Float[Tensor, " S"] | None = None
    output_times: Float[Tensor, " outputs"] | None = None
    doppler_range: tuple[float, float] | None = None
    subcarriers: Float[Tensor, " K"] | None = None
    output_subcarriers: Float[Tensor, " outputs"] | None = None
    delay_range: tuple[float, float] | None = None
    squint = True
    _frequency = math.inf

    @property
    def sizes(self) -> tuple[int, ...]:
        """Of the axes, at the soundings and the pilots' subcarriers."""
        raise NotImplementedError

    @property
    def axis_count(self) -> int:
        """How many axes one channel has."""
        return len(self.sizes)

    def shares_of_ranges(self, axes: Sequence[Axis]) -> tuple[float, float]:
        """How much the pilots leave of the ranges of Doppler shifts and delays, given the `axes` before those."""
        return 1.0, 1.0

    def _set_arrays(self, positions: Any, frequency: Any, polarisation: Any, user_array: Any) -> None:
        carriers = [given.frequency for given in (positions, user_array) if isinstance(given, Array)]
        frequency = carriers[0] if frequency is None and carriers else frequency
        if frequency is None and (positions is not None or user_array is not None):
            raise InputError("positions in metres need frequency, the carrier in Hz")
        self._frequency = math.inf if frequency is None else as_frequency("frequency", frequency)
        self.array = None if positions is None else _array(positions, frequency, polarisation)
        try:
            self.user_array = None if user_array is None else _array(user_array, frequency, None)
        except InputError as error:
            raise InputError(f"user_array: {error}") from None

    def _set_extra_axes(self, axes: Sequence[Axis]) -> None:
        if not isinstance(axes, Sequence) or not all(isinstance(axis, Axis) for axis in axes):
            raise InputError("extra_axes must be a list of unfolded_sbl.axes.Axis")
        for axis in axes:
            _check_attributes(axis)
        self.extra_axes = tuple(axes)

    def _set_times(self, count: int, times: Any, outputs: Any, doppler_range: Any) -> None:
        if times is None:
            if outputs is not None or doppler_range is not None:
                raise InputError("output_times and doppler_range need times: the seconds of the soundings in y")
            return
        self.times = as_times(times, count, slow=doppler_range is not None)
        self.output_times = None if outputs is None else as_output_times(outputs, self.times)
        self.doppler_range = None if doppler_range is None else as_doppler_range(doppler_range, self.times)

    def _set_band(self, count: int, subcarriers: Any, outputs: Any, delay_range: Any) -> None:
        if subcarriers is None:
            if outputs is not None or delay_range is not None:
                raise InputError("output_subcarriers and delay_range need subcarriers: those of the last axis of y")
            return
        self._frequency = implied_carrier(subcarriers) if self._frequency == math.inf else self._frequency
        self.subcarriers = as_offsets("subcarriers", subcarriers, self.frequency, count)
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

    def aperture(self, uplink: bool = False) -> Aperture:
        """The axes, as objects. With the `uplink`, directions are seen at two carriers."""
        options: dict[str, Any] = {"squints": self.squint and self.wideband, "all_visible": uplink}

        def antennas(array: Array | None, size: int, name: str) -> Axis:
            if array is None or not array.positions.any():
                return own_gains(size)
            return Antennas(array, self.carrier, name, **options)

        axes = [antennas(self.array, self.sizes[0], "directions")]
        if self.array is not None and self.min_distance is not None:
            near = NearLine if self.array.dimensions == 1 else NearPlane
            axes[0] = near(self.array, self.carrier, self.min_distance, **options)
        if self.has_user_axis:
            axes.append(antennas(self.user_array, self.sizes[1], "user_directions"))
        axes += self.extra_axes
        doppler_share, delay_share = self.shares_of_ranges(axes)
        if self.times is not None and self.moving:
            dopplers = _sought(self.doppler_range, centred(doppler_share * longest_range(self.times)), doppler_share)
            axes.append(Time(self.times, self.output_times, dopplers))
        elif self.times is not None:
            axes.append(_lone())
        if self.subcarriers is not None and self.wideband:
            delays = _sought(
                self.delay_range, default_delays(delay_share * longest_range(self.subcarriers)), delay_share
            )
            axes.append(Frequency(self.subcarriers, self.output_subcarriers, delays, self.carrier))
        return Aperture((*axes, *[_lone()] * (len(self.sizes) - len(axes))))

    @property
    def _has_band_axis(self) -> bool:
        """A lone subcarrier may go without."""
        return self.subcarriers is not None and self.axis_count > 1

    @property
    def has_user_axis(self) -> bool:
        """Whether the second axis is U, or M in its place."""
        return self.axis_count > 1 + len(self.extra_axes) + (self.times is not None) + self._has_band_axis

    @property
    def time_axis(self) -> int:
        """Of y and h, counted from the end."""
        return -1 - self._has_band_axis

    @property
    def wanted_sizes(self) -> tuple[int, ...]:
        """`sizes`, where h and its estimate lie."""
        sizes, first = list(self.sizes), 1 + self.has_user_axis
        sizes[first : first + len(self.extra_axes)] = [axis.where_wanted().size for axis in self.extra_axes]
        if self.output_times is not None:
            sizes[self.time_axis] = len(self.output_times)
        if self.output_subcarriers is not None and self._has_band_axis:
            sizes[-1] = len(self.output_subcarriers)
        return tuple(sizes)

    @property
    def wideband(self) -> bool:
        """Whether y spans several subcarriers."""
        return self.subcarriers is not None and len(self.subcarriers) > 1

    @property
    def moving(self) -> bool:
        """Whether y spans several soundings."""
        return self.times is not None and len(self.times) > 1

    @property
    def channel_subcarriers(self) -> Float[Tensor, " outputs"] | None:
        """Where h and its estimate lie."""
        return self.subcarriers if self.output_subcarriers is None else self.output_subcarriers

    @property
    def channel_times(self) -> Float[Tensor, " outputs"] | None:
        """When h and its estimate lie."""
        return self.times if self.output_times is None else self.output_times

    @property
    def antennas(self) -> int:
        """N."""
        return self.sizes[0]

    @property
    def geometry(self) -> Array:
        """`array`, for what cannot do without."""
        if self.array is None:
            raise InputError("this needs the antennas' positions; offgrid and learned_prior do without")
        return self.array

    @property
    def positions(self) -> Float[Tensor, "N D"] | None:
        """Element positions in the array's line or plane, metres."""
        return None if self.array is None else self.array.positions

    @property
    def frequency(self) -> float:
        """The downlink carrier, Hz; inf if it is neither given nor needed."""
        return self._frequency if self.array is None else self.array.frequency

    @property
    def carrier(self) -> float:
        """`frequency`; a lone subcarrier shows no delay, and only moves it."""
        if self.subcarriers is None or self.wideband or not self.squint:
            return self.frequency
        return self.frequency + float(self.subcarriers[0])


def _array(given: Any, frequency: Any, polarisation: Any) -> Array:
    if not isinstance(given, Array):
        return Array(given, frequency, polarisation)
    array = Array(given.positions, frequency, given.polarisation if polarisation is None else polarisation)
    array.axes, array.row_axes = given.axes, given.row_axes
    return array


def _check_attributes(axis: Axis) -> None:
    """Raise for those of an axis of the caller's own that would have no effect."""
    if axis.ratios is not None:
        raise InputError(
            f"the axis {axis.name!r} has ratios, but arrays squint only along subcarriers; list the frequencies of all "
            "bands there"
        )
    if axis.squints and type(axis).retuned is Axis.retuned:
        raise InputError(f"the axis {axis.name!r} squints, so it must override retuned, which says how")


def _sought(stated: tuple[float, float] | None, default: Range, share: float) -> Range:
    """A stated range may be longer than the default, if only the spacing of the samples has set that."""
    return default if stated is None else Range(*stated, allowed=default.allowed if share < 1 else math.inf)


def _lone() -> Axis:
    return Axis(torch.zeros(1, 0, device="cpu"))
