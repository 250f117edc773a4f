"""How a user chooses the beams of a `PathReport`. The station needs none of this."""

import math
from itertools import zip_longest
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from .._base.linalg import energy
from .path_code import LEAST_NEW, Beam, Message, PathCode
from .vectors import phase_of, unit_norm

_WORTH_OF_A_BIT = 0.12  # in squared steps; more drops weak gains, to leave room for further beams
_ROUNDING = 0.4  # a gain goes up to the next ring if it is within this of it; below 0.5, since outer rings cost more
_TRIES = (6, 4, 4)  # steps that each round tries; two more rounds gain 0.003 of SGCS, in 60% more time
_PROBES = (0.4, 0.1)  # cells to either side, at which the peak of a beam's power is sought in turn
_SPARE_BITS = 1e-6  # for the rounding of the coder's weights


class _Attempt(NamedTuple):
    """A greedy choice of beams. `score` is its SGCS, less any bits by which it is too long."""

    beams: list[Beam]
    signal: Complex[Tensor, "B P n S"]
    score: Float[Tensor, " B"]


def choose_beams(code: PathCode, vectors: Complex[Tensor, "B P n S"]) -> list[Beam]:
    """The beams that describe unit `vectors` best within the budget.

    A fine step of the quantiser leaves room for few beams, and a coarse one for many. Each round tries several steps
    around the best so far. The phase of each subband is free, so it is then turned towards the best report.
    """
    rows = torch.arange(len(vectors))
    target = _turned_to_strongest_beam(code, vectors)
    width = math.log(code.most_pulses)
    log_norm = torch.full((len(vectors),), width / 2)
    best = None
    for tries in _TRIES if width else (1,):
        log_norms = (log_norm + width * torch.linspace(-0.5, 0.5, tries)[:, None]).clamp(min=0)
        scaled = target * (log_norms.exp() / math.sqrt(code.taps))[..., None, None, None].float()
        attempts = _attempt(code, scaled.flatten(0, 1))
        winner = attempts.score.reshape(tries, -1).argmax(0)
        attempt = _select(attempts, winner * len(rows) + rows)
        if best is None:
            best = attempt
        improved = attempt.score >= best.score
        log_norm = torch.where(improved, log_norms[winner, rows], log_norm)
        best = _select(_joined(best, attempt), improved * len(rows) + rows)
        target = vectors * phase_of((vectors.conj() * best.signal).sum((1, 2), keepdim=True))
        width *= 1.2 / (tries - 1 or 1)
    assert best is not None
    return [beam for beam in best.beams if beam.rings.any()]


def _turned_to_strongest_beam(code: PathCode, vectors: Complex[Tensor, "B P n S"]) -> Complex[Tensor, "B P n S"]:
    """With the same phase on all subbands in that beam, which puts most of its power on the first tap."""
    gains = code.grid.scan(vectors, torch.zeros(len(vectors), len(code.grid.shape), dtype=torch.float32)).flatten(1, 2)
    strongest = gains.take_along_dim(energy(gains).argmax(1)[:, None, None], 1)
    return vectors * phase_of(strongest).conj()[:, None]


def _attempt(code: PathCode, target: Complex[Tensor, "B P n S"]) -> _Attempt:
    """Add beams while they fit and help. `target` is counted in steps."""
    message = Message(code, len(target))
    residual = torch.fft.ifft(target, norm="ortho")
    room = torch.full((len(target),), float(code.bits), dtype=torch.float64)
    going = torch.ones(len(target), dtype=torch.bool)
    beams: list[Beam] = []
    excess = torch.zeros_like(room)
    while going.any() and len(beams) < code.grid.elements:
        beam, bits, turn = _next_beam(message, residual, room - _SPARE_BITS)
        if message.is_empty:
            excess = (bits - room).clamp(min=0, max=1)
        else:
            going &= (bits < room - _SPARE_BITS) & beam.rings.any(2).any(1)
        beams.append(beam._replace(rings=beam.rings * going[:, None, None]))
        message.add(beams[-1])
        response = message.basis[..., -1:]
        residual = (residual - response * (response.mH @ residual)) * turn[:, None, None, None]
        # Going on gives up one of the 2^room messages that are left.
        room = (room - bits).clamp(min=0)
        room = room + torch.log1p(-(2**-room)) / math.log(2)
        going &= room > 0
    signal = torch.fft.fft(message.signal, norm="ortho")
    products = (unit_norm(target.flatten(1, 2), dim=1).conj() * unit_norm(signal.flatten(1, 2), dim=1)).sum(1)
    return _Attempt(beams, signal, energy(products) / code.taps - excess)


def _next_beam(
    message: Message, residual: Complex[Tensor, "B P n S"], room: Float[Tensor, " B"]
) -> tuple[Beam, Float[Tensor, " B"], Complex[Tensor, " B"]]:
    """The beam that takes most from `residual`, its bits, and the common phase that it gives to the whole report."""
    cell, cell_bits = _best_cell(message, residual)
    peak = _peak_within(message, residual, cell)
    gains = _gains_towards(message, residual, cell + peak)
    # The rings set how finely the direction is sent, which changes the gains. So both are chosen twice.
    for _ in range(2):
        rings, bits = _best_rings(message, gains.abs(), room - cell_bits)
        divisions = message.code.divisions(rings)
        offsets = ((peak + 0.5) * divisions).long().minimum(divisions - 1)
        gains = _gains_towards(message, residual, cell + message.within_cell(rings, offsets))

    turn = torch.ones_like(gains[:, 0, 0])
    if message.is_empty:
        turn = phase_of(gains.flatten(1).gather(1, rings.flatten(1).argmax(1, keepdim=True)))[:, 0].conj()
    gains = gains * turn[:, None, None]
    counts = message.phase_counts(rings)
    phases = (gains.angle() * counts / (2 * math.pi)).round().long() % counts
    if not message.is_empty:
        helps = energy((gains - message.gains(rings, phases)).flatten(1)) < energy(gains.flatten(1))
        rings = rings * helps[:, None, None]
    return Beam(cell, rings, offsets, phases), cell_bits + bits, turn


def _best_cell(message: Message, residual: Complex[Tensor, "B P n S"]) -> tuple[Int[Tensor, "B D"], Tensor]:
    """The cell whose new part holds most of `residual` for its cost, and that cost in bits."""
    grid = message.code.grid
    power = energy(grid.scan(residual, message.shift))
    if not message.is_empty:
        new_share = 1 - energy(grid.scan(message.basis, message.shift))
        power = power / new_share.clamp(min=10 * LEAST_NEW)
    bits = message.cell_bits()
    best = (power.sum(1) - _WORTH_OF_A_BIT * bits).argmax(1, keepdim=True)
    return grid.cells[best[:, 0]], bits.gather(1, best)[:, 0]


def _gains_towards(
    message: Message, residual: Complex[Tensor, "B P n S"], directions: Float[Tensor, "B D"]
) -> Complex[Tensor, "B P S"]:
    return (message.new_part(directions).conj() * residual).sum(2)


def _peak_within(
    message: Message, residual: Complex[Tensor, "B P n S"], cell: Int[Tensor, "B D"]
) -> Float[Tensor, "B D"]:
    """Where in `cell` a beam takes most power, from parabolas through three points along each axis."""

    def power(offset: Tensor) -> Tensor:
        return energy(_gains_towards(message, residual, cell + offset).flatten(1))

    peak = torch.zeros_like(message.shift)
    for probe in _PROBES:
        middle = power(peak)
        moves = []
        for step in probe * torch.eye(peak.shape[1], dtype=peak.dtype):
            before = power(peak - step)
            after = power(peak + step)
            bend = (2 * middle - before - after).clamp(min=1e-12)
            moves.append(((after - before) / (2 * bend)).clamp(-1, 1))
        peak = (peak + probe * torch.stack(moves, dim=1)).clamp(-0.5, 0.5)
    return peak


def _best_rings(
    message: Message, sizes: Float[Tensor, "B P S"], room: Float[Tensor, " B"]
) -> tuple[Int[Tensor, "B P S"], Float[Tensor, " B"]]:
    """The rings of the gains that are worth their bits and fit in `room`, and those bits. At least one is kept."""
    rings = (sizes + _ROUNDING).long().clamp(1, message.code.most_pulses)
    benefit = sizes.square() - (sizes - rings).square()
    merit = benefit + _WORTH_OF_A_BIT * message.tap_weights().log2()[:, None]
    ranks = merit.flatten(1).argsort(dim=1, descending=True).argsort(dim=1).reshape(rings.shape)
    kept = ranks < _counts_up_to(int((benefit > 0).sum((1, 2)).max()))[:, None, None, None]
    bits = message.gain_bits(rings * kept)
    worth = (benefit * kept).sum((2, 3)) - _WORTH_OF_A_BIT * bits
    best = worth.masked_fill(bits > room, -math.inf).argmax(0)
    rows = torch.arange(len(sizes))
    return rings * kept[best, rows], bits[best, rows]


def _counts_up_to(most: int) -> Int[Tensor, " counts"]:
    """1, 2, 3 and so on, in longer strides as they grow."""
    counts = [1]
    while counts[-1] < most:
        counts.append(counts[-1] + 1 + counts[-1] // 8)
    return torch.tensor(counts)


def _select(attempt: _Attempt, rows: Int[Tensor, " B"]) -> _Attempt:
    beams = [Beam(*(field[rows] for field in beam)) for beam in attempt.beams]
    return _Attempt(beams, attempt.signal[rows], attempt.score[rows])


def _joined(first: _Attempt, second: _Attempt) -> _Attempt:
    """The rows of `first`, and then as many of `second`."""
    blank = Beam(*map(torch.zeros_like, first.beams[0]))
    pairs = zip_longest(first.beams, second.beams, fillvalue=blank)
    beams = [Beam(*map(torch.cat, zip(*pair, strict=True))) for pair in pairs]
    return _Attempt(beams, torch.cat([first.signal, second.signal]), torch.cat([first.score, second.score]))
