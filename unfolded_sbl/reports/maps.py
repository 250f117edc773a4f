"""One estimate's power over two coordinates of its paths, or over one."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator
from torch import Tensor

from .._base.errors import InputError
from ..axes.antennas import Antennas
from ..axes.aperture import Aperture
from ..axes.axis import Axis, lattice
from ..axes.near_field import NearLine
from ..axes.sampling import Sampled
from ..model.estimate import Estimate, Paths
from ..model.measurement import Measurement
from ..model.path_fields import coordinates
from .spectrum import RANGE_DB, decibels, draw_bars, with_ends

_FARTHEST = 30  # times min_distance; paths from further away are drawn at the top
_MARGIN = 0.03  # of the range of delays, beside the outermost path
_MIXTURES, _AT_A_TIME = 8, 16  # more of either takes more memory
_LABELS = {
    "directions": "angle from broadside (degrees)",
    "user_directions": "angle at the user (degrees)",
    "delays": "delay (ns)",
    "dopplers": "Doppler shift (Hz)",
}


@dataclass(frozen=True)
class PathMap:
    """The matched filter of the first channel's estimate in dB, on which a lone path shows at its own power.

    Attributes:
        channel: the sum of its paths where it is sounded; of an estimator that finds none, the estimate.
        points, powers: those paths, and their levels in dB.
        errors: the standard errors of their fields, if they have any.
    """

    aperture: Aperture
    channel: Tensor
    points: Tensor
    powers: Tensor
    errors: dict[str, Tensor] | None = None

    @classmethod
    def of(cls, estimate: Estimate, measurement: Measurement) -> "PathMap":
        """For any measurement."""
        aperture = measurement.aperture(uplink=True)
        aperture = _around_the_delays(aperture, estimate)
        channel = estimate.channel[0].detach().cpu().to(torch.complex128)
        if estimate.gains is None or not (values := coordinates(estimate)):
            return cls(aperture.wanted(), channel, torch.zeros(0, len(aperture.coordinates)), torch.zeros(0))
        points = aperture.locate({name: value[:1].detach().cpu().double() for name, value in values.items()})
        if measurement.output_times is None:
            return cls(aperture.wanted(), channel, points[0], decibels(estimate.gains[0]))
        gains = estimate.gains[0].detach().cpu().reshape(points.shape[1], *(axis.gains for axis in aperture.axes))
        channel = _sum_of_paths(
            aperture, points[0], gains / aperture.meaning(points)[1][0].view(-1, *[1] * channel.ndim)
        )
        return cls(aperture, channel, points[0], decibels(estimate.gains[0]))

    def showing(self, found: Paths) -> "PathMap":
        """The same map, under the first channel's paths from `find_paths`."""
        assert found.count is not None and found.errors is not None
        count = int(found.count[0])
        points = self.aperture.locate({name: value[:1, :count] for name, value in coordinates(found).items()})
        errors = {name: error[0, :count] for name, error in found.errors.items()}
        return replace(self, points=points[0], powers=decibels(found.gains[0])[:count], errors=errors)

    @property
    def drawn(self) -> list[int]:
        """The axes that have a coordinate, and more than one entry."""
        return [index for index, axis in enumerate(self.aperture.axes) if axis.ranges and axis.size > 1]

    def _power(self, *numbers: int) -> tuple[list[Tensor], Tensor]:
        """On a lattice of the coordinates of these axes, and on average over the other axes."""
        values, lines = self.channel.movedim(numbers, tuple(range(len(numbers)))), list[Tensor]()
        values = _strongest_mixtures(values.reshape(*values.shape[: len(numbers)], -1))
        for number in numbers:  # each takes the first axis, and puts it before the last
            axis, values = self.aperture.axes[number], values.movedim(0, -1)
            own, masks = _lines(axis), axis.masks(values.device)
            values = values if masks is None else (values[..., None, :] * masks * axis.gains**0.5).flatten(-3, -2)
            parts = own[0].split(len(own[0]) if axis.one_sided else _AT_A_TIME)
            values = torch.cat([axis.scanner([part, *own[1:]], values)(values) for part in parts], -1).mT / axis.size
            lines += own
        power = values.abs().square().sum(-1).reshape(*map(len, lines))
        return lines, 10 * (power + 1e-300).log10()

    def _shown(self, number: int, values: Tensor) -> Tensor:
        """The first coordinate of an axis, in the units of its label."""
        axis = self.aperture.axes[number]
        if isinstance(axis, Sampled):
            return values * axis.window * (1e9 if axis.one_sided else 1)
        return values.clamp(-0.9995, 0.9995).asin().rad2deg() if axis.name in _LABELS else values

    def _marks(self, number: int) -> Tensor:
        """Where the paths lie along an axis, between the ends of their intervals: [3, paths]."""
        axis, values = self.aperture.axes[number], self.aperture.split(self.points)[number][:, 0]
        if self.errors is None:
            errors = torch.zeros_like(values)
        elif isinstance(axis, Antennas):
            errors = (self.errors[axis.name] * axis.frame[:, 0]).norm(dim=1)
        else:
            errors = axis.locate({axis.name: self.errors[axis.name][None]})[0, :, 0]
        return self._shown(number, with_ends(values, errors))

    def _label(self, number: int) -> str:
        axis = self.aperture.axes[number]
        planar = len(getattr(axis, "frame", ())) > 1
        return _LABELS.get(axis.name, axis.name).replace(" (", " along the first axis" * planar + " (")

    def _limits(self, number: int, places: Tensor, levels: Tensor) -> tuple[float, float]:
        """Delays are shown as far as there is power."""
        low, high, loud = float(places[0]), float(places[-1]), places[levels >= levels.max() - 0.6 * RANGE_DB]
        if not self.aperture.axes[number].one_sided:
            return low, high
        return max(float(loud[0]) - 0.05 * (high - low), low), min(float(loud[-1]) + 0.05 * (high - low), high)

    def _mesh(self, axes: Axes, places: tuple[Tensor, Tensor], levels: Tensor, marks: tuple[Tensor, Tensor]) -> None:
        top = float(levels.max())
        colours: dict[str, Any] = {"vmin": top - RANGE_DB, "vmax": top, "shading": "gouraud", "rasterized": True}
        mesh = axes.pcolormesh(*(own.expand_as(levels).numpy() for own in (*places, levels)), **colours)
        axes.figure.colorbar(mesh, ax=axes, label="power of the estimate (dB)")
        strength = self.powers - top + RANGE_DB
        if self.errors is not None:
            draw_bars(axes, *marks)
            axes.legend(loc="best", fontsize="small")
        elif (shown := strength > 0).any():
            style: dict[str, Any] = {"facecolors": "none", "edgecolors": "red", "label": "estimated paths"}
            axes.scatter(
                marks[0][1, shown].numpy(), marks[1][1, shown].numpy(), (8 + 2 * strength[shown]).numpy(), **style
            )
            axes.legend(loc="best", fontsize="small")

    def draw_pair(self, axes: Axes, across: int, up: int) -> None:
        """The first coordinates of two axes against each other, at the largest level along their others."""
        lines, levels = self._power(up, across)  # a long band shrinks in its filter, so that comes first
        second = len(self.aperture.axes[up].ranges)
        levels = levels.movedim(second, 0).reshape(len(lines[second]), len(lines[0]), -1).amax(2)
        xs, ys = self._shown(across, lines[second]), self._shown(up, lines[0])
        self._mesh(axes, (xs[:, None], ys), levels, (self._marks(across), self._marks(up)))
        axes.set(xlabel=self._label(across), xlim=self._limits(across, xs, levels.amax(1)))
        axes.set(ylabel=self._label(up), ylim=self._limits(up, ys, levels.amax(0)))

    def draw_profile(self, axes: Axes, number: int) -> None:
        """The power along the first coordinate of one axis."""
        lines, levels = self._power(number)
        places, levels = self._shown(number, lines[0]), levels.reshape(len(lines[0]), -1).amax(1)
        axes.plot(places, levels, color="C0", lw=0.9, label="estimate")
        if self.errors is not None:
            draw_bars(axes, self._marks(number), self.powers.expand(3, -1))
        elif len(self.powers):
            axes.plot(self._marks(number)[1], self.powers, "o", color="C3", ms=4, label="estimated paths")
        top = float(levels.max())
        axes.set(xlabel=self._label(number), xlim=self._limits(number, places, levels))
        axes.set(ylabel="power (dB)", ylim=(top - RANGE_DB, top + 9))
        axes.legend(loc="upper center", ncols=2, fontsize="small", frameon=False)

    def draw_distances(self, axes: Axes) -> None:
        """Angle against distance."""
        antennas = self.aperture.axes[0]
        if not isinstance(antennas, NearLine):
            raise InputError("distances need min_distance")
        (lines, levels), nearest = self._power(0), antennas.min_distance
        levels = levels.reshape(len(lines[0]), -1, len(lines[-1])).amax(1)
        places = lattice([lines[0], *(line[:1] for line in lines[1:-1]), lines[-1]])
        mesh, marks = (
            antennas.meaning(own[None].double()).values["distances"][0]
            for own in (places, self.aperture.split(self.points)[0])
        )
        marks = marks.clamp(max=0.97 * _FARTHEST * nearest)
        marks = with_ends(marks, torch.zeros_like(marks) if self.errors is None else self.errors["distances"])
        marks = marks.nan_to_num(0).clamp(1.03 * nearest, 0.97 * _FARTHEST * nearest)
        self._mesh(axes, (self._shown(0, lines[0])[:, None], mesh.view(levels.shape)), levels, (self._marks(0), marks))
        axes.set(xlabel=self._label(0), xlim=(-90, 90), facecolor="0.85")
        axes.set(ylabel="distance (m)", yscale="log", ylim=(nearest, _FARTHEST * nearest))
        axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")


def _strongest_mixtures(values: Tensor) -> Tensor:
    """A few columns in place of the last axis, whose summed power is nearly its mean power."""
    columns = values.flatten(0, -2) / values.shape[-1] ** 0.5
    if columns.shape[1] > _MIXTURES:
        left, sizes, _ = torch.linalg.svd(columns, full_matrices=False)
        columns = (left * sizes)[:, :_MIXTURES]
    return columns.reshape(*values.shape[:-1], -1)


def _lines(axis: Axis) -> list[Tensor]:
    """Fine along the first coordinate. The scan's FFT needs delays in whole steps."""
    sizes = [max(16, math.ceil(2 * own.cells)) for own in axis.coordinates]
    sizes[0] = max(240, math.ceil(1.5 * sizes[0]))
    steps = (torch.linspace(-0.5, 0.5, size + 1, dtype=torch.float64) for size in sizes)
    lines = (line[:-1] if axis.one_sided else 0.99999 * line for line in steps)
    return [own.middle + own.span * line for own, line in zip(axis.coordinates, lines, strict=True)]


def _around_the_delays(aperture: Aperture, estimate: Estimate) -> Aperture:
    """With the range of delays moved as little as it takes to hold the first channel's paths."""
    band = aperture.axes[-1]
    if estimate.delays is None or estimate.gains is None or not isinstance(band, Sampled):
        return aperture
    power = decibels(estimate.gains[0])
    delays = estimate.delays[0].detach().cpu()[power > power.max() - RANGE_DB] / band.window
    if len(delays) == 0:
        return aperture
    low, high = band.ranges[0]
    shift = min(float(delays.min()) - _MARGIN - low, 0) or max(float(delays.max()) + _MARGIN - high, 0)
    return Aperture((*aperture.axes[:-1], band.changed(ranges=((low + shift, high + shift),))))


def _sum_of_paths(aperture: Aperture, points: Tensor, weights: Tensor) -> Tensor:
    """At the carrier, from `weights` with an axis of gains for each of the aperture's."""
    total = torch.zeros([axis.size for axis in aperture.axes], dtype=torch.complex128)
    responses = [axis.response(own) for axis, own in zip(aperture.axes, aperture.split(points), strict=True)]
    for path, values in enumerate(weights):
        for axis, response in zip(aperture.axes, responses, strict=True):  # each takes the first, and puts it last
            values = (values if axis.groups is None else values[axis.groups]).movedim(0, -1) * response[path]
        total += values
    return total
