"""One estimate's power over angle and delay, or over angle and distance."""

from dataclasses import dataclass

import torch
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator
from torch import Tensor

from ..axes.antennas import Antennas
from ..axes.aperture import Aperture
from ..axes.frequency import Frequency
from ..axes.near_field import NearLine
from ..problem.estimate import Estimate
from ..problem.measurement import Measurement
from ..problem.sensing import Sensing
from ..solver.scan import Scan
from .spectrum import RANGE_DB, decibels

_FARTHEST = 30  # times min_distance; paths from further away are drawn at the top


@dataclass(frozen=True)
class PathMap:
    """The matched filter of the first channel's estimate in dB, on which a lone path shows at its own power."""

    aperture: Aperture
    lines: list[Tensor]
    levels: Tensor
    estimate: Estimate

    @classmethod
    def of(cls, estimate: Estimate, measurement: Measurement) -> "PathMap":
        """For a measurement that has subcarriers, or sources in the near field."""
        aperture = measurement.aperture(uplink=True)
        ranges, lines = aperture.coordinates, []
        for index, axis in enumerate(ranges):
            drawn = index in (0, aperture.symmetric)
            size = max(160 if drawn else 16, round((3 if drawn else 2) * axis.cells))
            steps = torch.linspace(-0.5, 0.5, size + 1, dtype=torch.float64)
            steps = steps[:-1] if drawn and index > 0 else 0.999 * steps  # the scan's FFT needs delays in whole steps
            lines.append(axis.middle + axis.span * steps)
        channel = estimate.channel[:1].detach().cpu().to(torch.complex128)
        sensing = Sensing.through(aperture.wanted(), {})
        power = Scan.of(aperture.wanted(), sensing, lines, channel)(sensing.flattened(channel))[0] / channel.numel()
        return cls(aperture, lines, 10 * (power + 1e-300).log10(), estimate)

    def _draw(self, axes: Axes, axis: int, heights: Tensor, marks: Tensor | None) -> Tensor:
        """The largest level along the other axes, at `heights`, and the paths at `marks`. Returns the levels."""
        others = [other for other in range(1, len(self.lines)) if other != axis]
        levels, top = self.levels.amax(others) if others else self.levels, float(self.levels.max())
        angles = self.lines[0].asin().rad2deg()[:, None].expand_as(levels)
        colours = {"vmin": top - RANGE_DB, "vmax": top, "shading": "gouraud", "rasterized": True}
        mesh = axes.pcolormesh(angles.numpy(), heights.expand_as(levels).numpy(), levels.numpy(), **colours)  # type: ignore[arg-type]
        axes.figure.colorbar(mesh, ax=axes, label="power of the estimate (dB)")
        directions, gains, antennas = self.estimate.directions, self.estimate.gains, self.aperture.axes[0]
        assert isinstance(antennas, Antennas)
        if directions is not None and gains is not None and marks is not None:
            strength = decibels(gains[0]) - top + RANGE_DB
            sines = (directions[0].detach().cpu().double() @ antennas.frame)[strength > 0, 0].clamp(-1, 1)
            style = {"facecolors": "none", "edgecolors": "red", "label": "estimated paths", "clip_on": False}
            sizes = (8 + 2 * strength[strength > 0]).numpy()
            axes.scatter(sines.asin().rad2deg().numpy(), marks[strength > 0].numpy(), s=sizes, **style)  # type: ignore[arg-type]
            axes.legend(loc="best", fontsize="small")
        along = " along the first axis" * (len(antennas.frame) > 1)
        axes.set(xlabel=f"angle from broadside{along} (degrees)", xlim=(-90, 90))
        return levels

    def draw_delays(self, axes: Axes) -> None:
        """Angle against delay, as far as there is power."""
        band = self.aperture.axes[-1]
        assert isinstance(band, Frequency)
        delays, found = self.lines[-1] * band.window * 1e9, self.estimate.delays
        marks = None if found is None else found[0].detach().cpu() * 1e9
        levels = self._draw(axes, len(self.lines) - 1, delays, marks).amax(0)
        shown = delays[levels >= levels.max() - 0.75 * RANGE_DB]
        margin = 0.05 * float(delays[-1] - delays[0])
        limits = max(float(shown[0]) - margin, float(delays[0])), min(float(shown[-1]) + margin, float(delays[-1]))
        for dots in axes.collections[1:]:
            dots.set_clip_on(True)
        axes.set(ylabel="delay (ns)", ylim=limits, title="Angles and delays of channel 0")

    def draw_distances(self, axes: Axes) -> None:
        """Angle against distance."""
        antennas, found = self.aperture.axes[0], self.estimate.distances
        assert isinstance(antennas, NearLine)
        nearest = antennas.min_distance
        distances = nearest * (1 - self.lines[0].square())[:, None] / self.lines[1]
        marks = None if found is None else found[0].detach().cpu().clamp(nearest, _FARTHEST * nearest)
        self._draw(axes, 1, distances, marks)
        axes.set(ylabel="distance (m)", yscale="log", ylim=(nearest, _FARTHEST * nearest))
        axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")
        axes.set(title="Angles and distances of channel 0", facecolor="0.85")
