"""A pilot pattern as groups of streams that share resource elements, and what each group can tell apart.

Time is counted in symbols, and frequency in subcarriers.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Complex, Int
from torch import Tensor

from ..base.errors import InputError

_DENSEST = 6  # symbols: a Doppler shift that needs closer pilots would mix the subcarriers
_ALIAS, _SAME = 0.7, 0.95  # correlations from which two paths are mistaken for each other, and two streams are one


class Pattern(NamedTuple):
    """What each of U streams sends on each of E resource elements, and which sounding and subcarrier those are."""

    pilots: Complex[Tensor, "E U"]
    soundings: Int[Tensor, " E"]
    tones: Int[Tensor, " E"]


@dataclass(frozen=True)
class Group:
    """Streams that must be fitted together.

    Attributes:
        symbols, subcarriers: those that the `pattern` counts; the latter among the subcarriers in use.
        dopplers, delays: the lengths of the ranges in which no two paths look alike.
    """

    streams: list[int]
    symbols: Int[Tensor, " S"]
    subcarriers: Int[Tensor, " K"]
    pattern: Pattern
    dopplers: float
    delays: float


def groups(pilot_pattern: Any, bins: Int[Tensor, " used"]) -> list[Group]:
    """Of Sionna's pattern, on a grid whose subcarriers in use are these `bins` of the FFT."""
    mask, pilots = pilot_pattern.mask.bool().flatten(0, 1), pilot_pattern.pilots
    sent = pilots.new_zeros(mask.shape).masked_scatter(mask.to(pilots.device), pilots)
    used = ((sent != 0) & mask.all(0).to(sent.device)).cpu()  # under another stream's data, a pilot is of no use
    for index, own in enumerate(used):
        if own.any(0).sum() < 2:
            raise InputError(f"stream {index} needs pilots on at least two subcarriers, where no stream sends data")
    return [_group(streams, sent[streams], used[streams].any(0), bins) for streams in _joined(used)]


def _joined(used: Bool[Tensor, "streams symbols subcarriers"]) -> list[list[int]]:
    flat = used.flatten(1).float()
    linked = flat @ flat.T > 0
    for _ in range(len(used).bit_length()):
        linked = linked.float() @ linked.float() > 0
    return [row.nonzero()[:, 0].tolist() for row in linked.unique(dim=0).flip(0)]


def _group(streams: list[int], sent: Tensor, used: Bool[Tensor, "symbols subcarriers"], bins: Tensor) -> Group:
    rows, columns = used.nonzero().T
    (symbols, soundings), (subcarriers, tones) = (own.unique(return_inverse=True) for own in (rows, columns))
    pattern = Pattern(sent[:, rows, columns].T, soundings.to(sent.device), tones.to(sent.device))
    dopplers = 1 / max([_DENSEST, *symbols.diff().tolist()])
    likeness = _likeness(pattern.pilots.detach().cpu(), rows, bins[columns], dopplers)
    if (same := likeness[..., 0].triu(1) > _SAME).any():
        first, second = (streams[index] for index in same.nonzero()[0].tolist())
        raise InputError(
            f"streams {first} and {second} send the same pilots on the same resource elements, so no receiver can tell "
            "them apart; give them other DMRS ports, or other sequences"
        )
    return Group(streams, symbols, subcarriers, pattern, dopplers, _first_alias(likeness.amax((0, 1))))


def _likeness(pilots: Complex[Tensor, "E U"], symbols: Tensor, bins: Tensor, dopplers: float) -> Tensor:
    """[U, U, delays]: how alike two paths of two streams are that are that far apart, at the worst Doppler shift."""
    pilots, (symbols, soundings) = pilots / pilots.norm(dim=0), symbols.unique(return_inverse=True)
    bins, count = bins - bins.min(), pilots.shape[1]
    size = 24 * math.ceil((int(bins.max()) + 1) / 6)  # the aliases of combs of 2, 3, 4, 6, 8 and 12 fall on its bins
    products = pilots.new_zeros(len(symbols), size, count, count)
    products[soundings, bins] = pilots[:, :, None] * pilots[:, None].conj()
    turns = 2 * math.pi * symbols * torch.linspace(-dopplers / 2, dopplers / 2, 5)[:, None]
    turned = torch.polar(torch.ones_like(turns), turns).to(pilots) @ torch.fft.fft(products, dim=1).flatten(1)
    return turned.abs().amax(0).reshape(size, count, count).permute(1, 2, 0)


def _first_alias(likeness: Tensor) -> float:
    peaks = (likeness > _ALIAS) & (likeness > likeness.roll(1)) & (likeness >= likeness.roll(-1))
    return next((index / len(likeness) for index in peaks.nonzero()[:, 0].tolist() if index), 1.0)
