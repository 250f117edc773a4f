"""What the two ends of a `PathReport` agree on: the fields of a beam, how likely each value is, and what it means.

A message is a list of beams. A beam is a direction, and a gain on each polarisation and delay tap. A gain lies on one
of several rings around zero, at one of that ring's phases, so it is counted in steps of the quantiser. The step itself
is not sent, since a report has no scale. The rings of a beam sum to its number of *pulses*. Most gains are zero, and
the others are the paths.

The weights use only products and quotients, whose rounding is the same on all hardware. The tuned constants come from
3GPP's UMa and UMi and from channels of two paths, and from no CDL.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from .._base.linalg import energy
from .path_grid import PathGrid
from .range_coder import Coder

_PHASES = 6  # on the first ring, and so many more on each further one; with 6 the points are about a step apart
_DIVISIONS = 0.5  # of a cell, for each step of a beam's norm; more serve lone paths, and fewer serve clusters
_REACH = 1.0  # cells; how far from an earlier beam a later one is expected
_ANYWHERE = 0.5  # the weight of all cells together, against 1 for the neighbourhood of each earlier beam
_MOST_PULSES = 1023  # in one beam; more would serve only errors below about −50 dB
_FIRST_PULSES = 0.15  # that the first beam is expected to have, for each bit beyond its cell
_LATER_PULSES = 0.8  # that a beam is expected to have at most, for each of the beam before it
# Pulses fall on the taps and polarisations as in Pólya's urn. These are its starting weights, in 1 / _BALL of a pulse.
_BALL = 256
_ON_FIRST_TAP = 2.0  # for the first beam, whose strongest path the user moves there
_ON_NEAR_TAPS = 0.8  # it falls as one over the distance from the first tap
_ON_USED_TAPS = 2.0  # shared out as the pulses of the earlier beams were
_ON_POLARISATIONS = 2.0  # more expects a path to be equally strong on both
_WEIGHT = 2**40  # of the likeliest value of a symbol
LEAST_NEW = 1e-3  # the share of a response's energy that must be new, or its remainder is mostly rounding


class Beam(NamedTuple):
    """The fields of one beam. `offsets` place its direction within the cell, more finely for a strong beam."""

    cell: Int[Tensor, "B D"]
    rings: Int[Tensor, "B P S"]
    offsets: Int[Tensor, "B D"]
    phases: Int[Tensor, "B P S"]


class PathCode:
    """The tables for reports of `bits` bits.

    Attributes:
        pulse_weights: of each number of pulses, after a beam with as many as the row's index. Row 0 is for the first.
    """

    def __init__(self, grid: PathGrid, taps: int, bits: int) -> None:
        self.grid = grid
        self.taps = taps
        self.bits = bits
        spare = bits - (math.prod(grid.shape) - 1).bit_length()
        self.most_pulses = min(1 + spare + spare**2 // 20, _MOST_PULSES)
        self.pulse_weights = _pulse_weights(self.most_pulses, 1 + _FIRST_PULSES * spare)
        self.pulse_bits = _bits(self.pulse_weights)
        self.neighbourhoods = [_neighbourhood(count) for count in grid.shape]
        later = torch.arange(taps, dtype=torch.float64)
        distances = later.minimum(taps - later)
        self.tap_weights = (_BALL * _ON_NEAR_TAPS / distances.clamp(min=1)).ceil().long()
        self.polarisation_weights = torch.full((1, grid.polarisations), int(_BALL * _ON_POLARISATIONS))
        self._resolved = torch.tensor(grid.shape) > 1

    def divisions(self, rings: Int[Tensor, "*B P S"]) -> Int[Tensor, "*B D"]:
        """Into how many parts the offsets divide the cell of a beam with these `rings`."""
        norm = rings.square().sum((-2, -1)).double().sqrt()
        return ((_DIVISIONS * norm).round().long()[..., None] * self._resolved).clamp(min=1)


class Message:
    """The beams of each row so far, and what they lead both ends to expect of the next.

    Attributes:
        signal: what they describe, by tap.
        basis: their responses, each made orthogonal to those before it. So a later beam leaves the earlier gains right.
        shift: of the grid, which is centred on the first beam once that is known.
    """

    def __init__(self, code: PathCode, rows: int) -> None:
        grid = code.grid
        self.code = code
        self.signal = torch.zeros(rows, grid.polarisations, grid.elements, code.taps, dtype=torch.complex64)
        self.basis = self.signal[..., :0]
        self.shift = torch.zeros(rows, len(grid.shape), dtype=torch.float32)
        self._cell_weights = [torch.full((rows, count), int(_ANYWHERE * _WEIGHT) // count) for count in grid.shape]
        self._tap_pulses = torch.zeros(rows, code.taps, dtype=torch.long)
        self._last_pulses = torch.zeros(rows, dtype=torch.long)

    @property
    def is_empty(self) -> bool:
        """Whether the next beam is the first."""
        return self.basis.shape[3] == 0

    def exchange(self, coder: Coder, beam: Beam) -> Beam:
        """Write `beam` and return it; or, with a reader, return the beam that is read in its place."""
        cell = [coder.symbol(*pair) for pair in zip(self._cell_weights, beam.cell.T, strict=True)]
        pulses = coder.symbol(self.code.pulse_weights[self._last_pulses], beam.rings.sum((1, 2))) * coder.open
        by_tap = _exchange_counts(coder, pulses, self.tap_weights(), beam.rings.sum(1))
        used_taps = by_tap.any(0).nonzero()[:, 0].tolist()
        rings = torch.zeros_like(beam.rings)
        for tap in used_taps:
            weights = self.code.polarisation_weights
            rings[..., tap] = _exchange_counts(coder, by_tap[:, tap], weights, beam.rings[..., tap])
        offsets = [coder.uniform(*pair) for pair in zip(self.code.divisions(rings).T, beam.offsets.T, strict=True)]
        phase_counts = self.phase_counts(rings)
        phases = torch.zeros_like(rings)
        for tap in used_taps:
            for row in range(self.code.grid.polarisations):
                phases[:, row, tap] = coder.uniform(phase_counts[:, row, tap], beam.phases[:, row, tap])
        return Beam(torch.stack(cell, dim=1), rings, torch.stack(offsets, dim=1), phases)

    def cell_bits(self) -> Float[Tensor, "B cells"]:
        """What `exchange` spends on each cell."""
        pairs = zip(self._cell_weights, self.code.grid.cells.T, strict=True)
        return torch.stack([_bits(weights)[:, coordinate] for weights, coordinate in pairs]).sum(0)

    def gain_bits(self, rings: Int[Tensor, "C B P S"]) -> Float[Tensor, "C B"]:
        """What `exchange` spends on all other fields, for each of C choices of the rings."""
        pulses = rings.sum((2, 3))
        bits = self.code.pulse_bits[self._last_pulses, torch.where(pulses > self.code.most_pulses, 0, pulses)]
        bits = bits + _count_bits(rings.sum(2), self.tap_weights())
        bits = bits + _count_bits(rings.mT, self.code.polarisation_weights).sum(2)
        bits = bits + self.code.divisions(rings).double().log2().sum(2)
        return bits + self.phase_counts(rings).double().log2().sum((2, 3))

    def tap_weights(self) -> Int[Tensor, "B S"]:
        """Of the urn from which the next beam's pulses are drawn."""
        if self.is_empty:
            learned = int(_BALL * _ON_FIRST_TAP) * (torch.arange(self.code.taps) == 0).expand_as(self._tap_pulses)
        else:
            learned = int(_BALL * _ON_USED_TAPS) * self._tap_pulses // self._tap_pulses.sum(1, keepdim=True)
        return self.code.tap_weights + learned

    def phase_counts(self, rings: Int[Tensor, "*B P S"]) -> Int[Tensor, "*B P S"]:
        """How many phases each gain can take. No common phase is sent, so the first beam's largest gain is real."""
        counts = (_PHASES * rings).clamp(min=1).flatten(-2)
        if self.is_empty:
            counts = counts.scatter(-1, counts.argmax(-1, keepdim=True), 1)
        return counts.reshape(rings.shape)

    def within_cell(self, rings: Int[Tensor, "B P S"], offsets: Int[Tensor, "B D"]) -> Float[Tensor, "B D"]:
        """Where a beam lies from the middle of its cell."""
        return ((offsets + 0.5) / self.code.divisions(rings) - 0.5).float()

    def new_part(self, directions: Float[Tensor, "B D"]) -> Complex[Tensor, "B P n 1"]:
        """Of the response to each direction, what the earlier beams lack, with unit norm."""
        response = self.code.grid.responses(directions + self.shift)[..., None]
        response = response - self.basis @ (self.basis.mH @ response)
        return response * energy(response.mT).clamp(min=LEAST_NEW).rsqrt()[..., None]

    def gains(self, rings: Int[Tensor, "B P S"], phases: Int[Tensor, "B P S"]) -> Complex[Tensor, "B P S"]:
        """Of the next beam, in steps."""
        return torch.polar(rings.float(), (2 * math.pi * phases / self.phase_counts(rings)).float())

    def add(self, beam: Beam) -> None:
        """Take in the next beam. It has no pulses in the rows whose message has ended."""
        within_cell = self.within_cell(beam.rings, beam.offsets)
        response = self.new_part(beam.cell + within_cell)
        self.signal = self.signal + response * self.gains(beam.rings, beam.phases)[:, :, None]
        if self.is_empty:
            self.shift = within_cell
        self.basis = torch.cat([self.basis, response], dim=3)
        for axis, neighbourhood in enumerate(self.code.neighbourhoods):
            self._cell_weights[axis] += neighbourhood[torch.arange(len(neighbourhood)) - beam.cell[:, axis, None]]
        self._tap_pulses += beam.rings.sum(1)
        self._last_pulses = beam.rings.sum((1, 2)).clamp(max=self.code.most_pulses)


def _bits(weights: Int[Tensor, "rows values"]) -> Float[Tensor, "rows values"]:
    return (weights.sum(1, keepdim=True).double() / weights).log2()


def _pulse_weights(most: int, expected_first: float) -> Int[Tensor, "previous pulses"]:
    """About even up to the expected number, and falling beyond it. No beam is without pulses."""
    pulses = torch.arange(most + 1, dtype=torch.float64)
    ratios = pulses / (1 + _LATER_PULSES * pulses[:, None])
    tails = ratios.square().square()
    tails[0] = (pulses / expected_first).square()
    return (_WEIGHT / (1 + tails)).ceil().long() * (pulses > 0)


def _neighbourhood(count: int) -> Int[Tensor, " count"]:
    """The weight that a beam adds to the cell at each distance from it, along one axis."""
    steps = torch.arange(count, dtype=torch.float64)
    shares = (2**20 / (1 + (steps.minimum(count - steps) / _REACH).square())).ceil().long()
    return _WEIGHT * shares // shares.sum()


def _count_bits(counts: Int[Tensor, "... bins"], weights: Int[Tensor, "#B bins"]) -> Tensor:
    """−log₂ of the chance that Pólya's urn shares out so many pulses in this way (the Dirichlet-multinomial)."""

    def log_ways(drawn: Tensor, balls: Tensor) -> Tensor:
        return (drawn + balls).lgamma() - balls.lgamma() - (drawn + 1.0).lgamma()

    drawn = counts.double()
    balls = weights.double() / _BALL
    return (log_ways(drawn.sum(-1), balls.sum(-1)) - log_ways(drawn, balls).sum(-1)) / math.log(2)


def _exchange_counts(
    coder: Coder, total: Int[Tensor, " B"], weights: Int[Tensor, "#B bins"], counts: Int[Tensor, "B bins"]
) -> Int[Tensor, "B bins"]:
    """Write or read how `total` pulses are shared out. Each bin's count is beta-binomial, given those before it."""
    found = torch.zeros_like(counts)
    left = total.clone()
    later_weights = weights.sum(1, keepdim=True) - weights.cumsum(1)
    for place in range(counts.shape[1] - 1):
        if not left.any():
            break
        taken = torch.arange(int(left.max()), dtype=torch.float64)
        others = (left[:, None] - taken).clamp(min=0)
        rising = others * (_BALL * taken + weights[:, place, None])
        falling = (taken + 1) * (_BALL * (others - 1).clamp(min=0) + later_weights[:, place, None])
        chances = torch.nn.functional.pad((rising / falling).cumprod(1), [1, 0], value=1)
        whole = (chances / chances.amax(1, keepdim=True) * _WEIGHT).ceil().long()
        found[:, place] = coder.symbol(whole, counts[:, place])
        left -= found[:, place]
    found[:, -1] = left
    return found
