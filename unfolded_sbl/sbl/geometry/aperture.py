"""The coordinates of a measurement: each entry of h is a sample at a point p, and each path is a point u.

The response is exp(−j 2π p·u). The coordinates come in this order, as far as the measurement has them:

    coordinate    p                                        u
    direction     position from the centre, wavelengths    direction cosine, for each of the array's axes
    curvature     x² / 2, over λ · min_distance            cos²θ · min_distance / r
    delay         f from the band's middle, times window   delay over the window's length

Beam squint multiplies the first two kinds of p by f / f_c.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from ...arrays import SPEED_OF_LIGHT
from ...measurement import Measurement
from ...subcarriers import default_delays, period
from ...threads import cached_property


class Axis(NamedTuple):
    """One coordinate of u: the middle and the length of its range, and how many paths fit in it side by side."""

    middle: float
    span: float
    cells: float


class Paths(NamedTuple):
    """Points u in physical terms, as `Estimate` describes them. `factors` turn weights of atoms into gains."""

    directions: Float[Tensor, "B L A"]
    delays: Float[Tensor, "B L"] | None
    distances: Float[Tensor, "B L"] | None
    factors: Complex[Tensor, "B L"]


@dataclass(frozen=True)
class Band:
    """Subcarriers, in Hz from the carrier, and the delays to be found with them, in seconds."""

    offsets: Float[Tensor, " K"]
    middle: float
    delays: tuple[float, float]
    squint: bool

    @property
    def window(self) -> float:
        """The length of the range of delays."""
        return self.delays[1] - self.delays[0]

    @property
    def places(self) -> Float[Tensor, " K"]:
        """The delay coordinate of p."""
        return (self.offsets - self.middle) * self.window

    @property
    def periodic(self) -> bool:
        """Whether the response repeats from one window to the next."""
        return math.isclose(period(self.offsets), self.window, rel_tol=1e-3)


@dataclass(frozen=True)
class Aperture:
    """Where a link samples the field. Its tensors are in double precision, on the CPU.

    Attributes:
        positions: of the elements, in metres; in wavelengths if no `carrier` is given.
        masks: for each of two polarisations, the elements that have it.
        axes: columns are the axes that directions refer to, in the array's own. None means those.
    """

    positions: Float[Tensor, "N A"]
    carrier: float = SPEED_OF_LIGHT
    min_distance: float | None = None
    band: Band | None = None
    masks: Bool[Tensor, "P N"] | None = None
    axes: Float[Tensor, "A A"] | None = None

    @classmethod
    def of(cls, measurement: Measurement) -> "Aperture":
        """The aperture of the downlink's pilots. A lone subcarrier has no delay coordinate."""
        array, offsets, band = measurement.array, measurement.subcarriers, None
        carrier = array.frequency
        if offsets is not None and len(offsets) > 1:
            delays = measurement.delay_range or default_delays(offsets)
            band = Band(offsets, float(offsets.mean()), delays, measurement.squint)
        elif offsets is not None and measurement.squint:
            carrier += float(offsets[0])
        masks = (
            None if array.polarisation is None else torch.stack([~array.polarisation.bool(), array.polarisation > 0])
        )
        return cls(array.positions, carrier, measurement.min_distance, band, masks)

    def on(self, offsets: Float[Tensor, " K"] | None) -> "Aperture":
        """The same coordinates u, sampled on other subcarriers."""
        return self if self.band is None or offsets is None else replace(self, band=replace(self.band, offsets=offsets))

    @property
    def directional(self) -> bool:
        """Whether a path has a direction and nothing more, as in the paper."""
        return self.band is None and self.min_distance is None

    @cached_property
    def even_line(self) -> bool:
        """Whether the samples are those of one polarisation and one frequency, at equal steps along a line."""
        if not self.directional or self.masks is not None or self.positions.shape[1] > 1:
            return False
        steps = self.positions[:, 0].diff()
        return bool((steps - steps[0]).abs().max() < 1e-9 * steps[0].abs())

    @property
    def subcarriers(self) -> int:
        """K."""
        return 1 if self.band is None else len(self.band.offsets)

    @cached_property
    def centred(self) -> Float[Tensor, "N A"]:
        """The direction coordinates of p."""
        positions = self.positions * (self.carrier / SPEED_OF_LIGHT)
        centred = positions - positions.mean(0)
        return centred if self.axes is None else centred @ self.axes

    @property
    def _sag(self) -> Float[Tensor, "N 1"]:
        """How much further each element is than the centre from the nearest source at broadside, in wavelengths."""
        assert self.min_distance is not None
        return self.centred.square() * (SPEED_OF_LIGHT / self.carrier / self.min_distance / 2)

    @cached_property
    def places(self) -> Float[Tensor, "N S"]:
        """The coordinates of p that belong to an element. Each has mean zero, so that a move keeps the phase."""
        return self.centred if self.min_distance is None else torch.cat([self.centred, self._sag - self._sag.mean()], 1)

    @cached_property
    def spread(self) -> Float[Tensor, "D D"]:
        """The covariance of the samples' wavenumbers 2πp."""
        blocks = [self.places] if self.band is None else [self.places, self.band.places[:, None]]
        return torch.block_diag(*(4 * math.pi**2 / len(block) * block.T @ block for block in blocks))

    def ranges(self, all_visible: bool = False) -> list[Axis]:
        """Where u is sought. Directions span one period of the response, unless `all_visible` or squint ends it."""
        all_visible = all_visible or (self.band is not None and self.band.squint)
        ends = [(0.0, 2.0 if all_visible else _span(column), column) for column in self.centred.T]
        if self.min_distance is not None:
            ends.append((0.5, 1.0, self.places[:, -1]))
        if self.band is not None:
            ends.append((sum(self.band.delays) / 2 / self.band.window, 1.0, self.band.places))
        # A uniform line of length A has deviation A / √12, and resolves 1 / A.
        return [Axis(middle, span, span * float(p.std(correction=0)) * 12**0.5) for middle, span, p in ends]

    def paths(self, points: Float[Tensor, "B L D"]) -> Paths:
        """What the coordinates `points` mean. Delays and distances count from the array's centre."""
        exact, count = points.double(), self.positions.shape[1]
        directions = exact[..., :count] if self.axes is None else exact[..., :count] @ self.axes.T.to(exact)
        cycles = directions @ (self.positions.mean(0) * (self.carrier / SPEED_OF_LIGHT)).to(exact)
        delays = distances = None
        lag = torch.zeros_like(cycles)  # in wavelengths: what centring the curvature coordinate took away
        if self.min_distance is not None:
            curvature = exact[..., count]
            lag, curved = curvature * float(self._sag.mean()), curvature > 0
            reach = self.min_distance * (1 - exact[..., 0].square()).clamp(min=0)
            distances = torch.where(curved, reach / torch.where(curved, curvature, 1.0), math.inf).to(points)
        if self.band is not None:
            delays = exact[..., -1] * self.band.window
            cycles = cycles + self.band.middle * delays
            delays = (delays - lag / self.carrier * self.band.squint).to(points)
        phase = 2 * math.pi * (cycles + lag)
        factors = torch.complex(phase.cos(), phase.sin()) / math.sqrt(len(self.positions))
        return Paths(directions.to(points), delays, distances, factors)


def _span(coordinates: Tensor) -> float:
    """The period in u of the response along one axis, or the visible range 2 if that is shorter."""
    gaps = coordinates.sort().values.diff()
    gaps = gaps[gaps > 1e-3]
    if len(gaps) == 0:
        return 2.0
    steps = (gaps / gaps.min()).round()
    pitch = float(gaps.sum() / steps.sum())
    cells = (coordinates - coordinates.min()) / pitch
    return min(2.0, 1 / pitch) if (cells - cells.round()).abs().max() < 0.01 else 2.0
