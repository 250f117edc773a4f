"""Links."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..algebra.dictionary import Dictionary
from ..algebra.link import Link, rescale
from ..algebra.scan import Scan
from ..algebra.sensing import Sensing
from ..algebra.table import tabulated
from ..axes.aperture import Aperture
from ..problem.measurement import Measurement
from .support import Support, WorkingSet


def _link(y: Tensor, sensing: Sensing, grid: Support, aperture: Aperture, wanted: Aperture, unit: Tensor) -> Link:
    def dictionary(aperture: Aperture, sensing: Sensing) -> Dictionary:
        return tabulated(Dictionary.of(aperture, sensing, y), grid.reach, len(grid.start), y)

    seen, outputs = dictionary(aperture, sensing), sensing.bare(wanted)
    bare = wanted is aperture and all(rows is None for rows in sensing.maps)
    scan = Scan.of(aperture, sensing, grid.lines, y) if isinstance(grid, WorkingSet) else None
    return Link(
        sensing.flattened(y), sensing, seen, outputs, seen if bare else dictionary(wanted, outputs), scan, unit, unit
    )


def make_links(
    measurement: Measurement, grid: Support, uplink_power: float | None, dtype: torch.dtype, as_printed: bool = False
) -> list[Link]:
    """The downlink and, if `uplink_power` is given, the uplink estimate at that mean power.

    `as_printed` leaves all in its own units, and the noise unknown.
    """

    def scaled(values: Tensor, power: float) -> tuple[Tensor, Tensor]:
        return rescale(values, None if as_printed else power, dtype)

    aperture = grid.aperture
    sensing = measurement.sensing(aperture)
    antennas, maps = 1 if 0 in sensing.repeats else sensing.sizes[0], list(sensing.maps)
    y, unit = scaled(measurement.y, antennas)
    channel_unit, noise = unit / sensing.scale, None if as_printed else measurement.known_noise
    for index, size in enumerate(sensing.sizes):
        if (matrix := sensing.matrix(index)) is not None:  # X has entries of unit power, and the others such rows
            maps[index], own = scaled(matrix, 1 / size if index else 1)
            channel_unit = channel_unit / own
    if noise is not None:  # far above the power of y, more noise changes nothing but could overflow
        noise = (noise / torch.where(unit > 0, unit, math.inf).square()).clamp(max=1e6 * antennas).to(y.real)
    downlink = _link(y, replace(sensing, maps=tuple(maps)), grid, aperture, aperture.wanted(), unit)
    links = [replace(downlink, channel_unit=channel_unit, known_noise=noise)]
    if uplink_power is not None:
        assert measurement.h_uplink is not None
        (estimate, unit), uplink = (
            scaled(measurement.h_uplink, uplink_power),
            aperture.retuned(measurement.uplink_ratio),
        )
        if estimate.ndim < y.ndim:  # one estimate for M observations
            uplink, estimate = uplink.with_one_observation(), estimate[:, :, None]
        links.append(_link(estimate, sensing.bare(uplink), grid, uplink, uplink, unit))
    return links
