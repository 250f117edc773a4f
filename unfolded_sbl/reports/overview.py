"""The picture of sbl-estimate: the first channel's paths on every axis, and the array."""

from collections.abc import Callable
from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..arrays import Array
from ..model.estimate import Estimate, Paths
from ..model.measurement import Measurement
from .maps import PathMap
from .spectrum import draw_array, draw_spectrum

_NOUNS = {"directions": "angles", "user_directions": "user's angles", "dopplers": "Doppler shifts"}
_Panel = tuple[str, Callable[[Axes], None]]


def overview(estimate: Estimate, measurement: Measurement, phase_sign: int = -1, found: Paths | None = None) -> Figure:
    """`phase_sign` is that which the positions were read with. Paths `found` take the place of the estimate's atoms."""
    panels, array = _paths(estimate, measurement, found), measurement.array
    if array is not None and array.positions.any():
        given = Array(-phase_sign * array.positions, array.frequency, array.polarisation)
        panels.append((f"Array of {array.antennas} elements", partial(draw_array, array=given)))
    columns = len(panels) if len(panels) < 4 else 2
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(1 + 5.4 * columns, 4 * rows), layout="constrained")
    for place, (title, draw) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, place, title=title)
        draw(axes)
    return figure


def _paths(estimate: Estimate, measurement: Measurement, found: Paths | None) -> list[_Panel]:
    aperture = measurement.aperture()
    if aperture.directional and aperture.axes[0].ranges:
        draw = partial(draw_spectrum, estimate=estimate, measurement=measurement, found=found)
        return [("Angular spectrum of channel 0", draw)]
    paths, panels = PathMap.of(estimate, measurement), list[_Panel]()
    if found is not None:
        paths = paths.showing(found)
    nouns = [_NOUNS.get(axis.name, axis.name) for axis in aperture.axes]
    for other in paths.drawn[1:]:
        title = f"{nouns[paths.drawn[0]].capitalize()} and {nouns[other]} of channel 0"
        panels.append((title, partial(paths.draw_pair, across=paths.drawn[0], up=other)))
    if measurement.min_distance is not None:
        panels.append(("Angles and distances of channel 0", paths.draw_distances))
    for number in () if panels else paths.drawn:
        title = "Delay profile" if nouns[number] == "delays" else nouns[number].capitalize()
        panels.append((f"{title} of channel 0", partial(paths.draw_profile, number=number)))
    return panels or [("Power of channel 0", partial(_draw_power, estimate=estimate))]


def _draw_power(axes: Axes, estimate: Estimate) -> None:
    power = estimate.channel[0].detach().cpu().abs().square()
    axes.plot(10 * power.reshape(len(power), -1).mean(1).log10(), "o")
    axes.set(xlabel="antenna", ylabel="power (dB)")
