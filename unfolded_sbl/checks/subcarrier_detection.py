"""Subcarriers that hold no channel, and an axis in the FFT's order.

A channel's response is smooth: each bin is like its neighbour, but for the turn that the delay gives. So the band is
cut wherever the response breaks, and a piece holds the channel if its neighbouring bins are alike. How strong or how
wide it is does not matter.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from .._base.linalg import squared
from ..model.measurement import Measurement

_UNLIKE = 0.2  # neighbours that differ by more than this share of their power may be a break
_STRONG = 0.9  # this quantile of a channel's power lies in the frame, even in a narrow one, and below any junk
_NEARBY = 12  # bins on either side give the turn from one bin to the next
_FEWEST = 16  # bins; fewer show nothing
_SHORTEST = 3  # bins in a piece that can show itself to be smooth
_WIDEST_DC = 5  # empty bins at the carrier, as in Wi-Fi 6


class Bins(NamedTuple):
    """What the last axis of y shows, counting from 0.

    Attributes:
        unused: bins that hold noise or junk.
        fft_order: the upper half of the band comes first, though the subcarriers ascend. None if that is in doubt.
        jumps: bins after which the response jumps for another reason.
    """

    unused: list[int]
    fft_order: bool | None
    jumps: list[int]


@dataclass(frozen=True)
class _Band:
    """The responses on the `bins` that are not empty, in rising order, each channel at its frame's level.

    Attributes:
        places: of the bins, in spacings.
        turns: the phase from each bin to one spacing further, as the nearby bins show it. Rows may be packets,
            each with its own timing.
    """

    y: Complex[Tensor, "B rows n"]
    bins: Int[Tensor, " n"]
    places: Float[Tensor, " n"]
    turns: Float[Tensor, "B rows n"]

    @classmethod
    def of(cls, y: Complex[Tensor, "B rows K"], offsets: Float[Tensor, " K"]) -> "_Band":
        order = offsets.argsort()
        bins = order[y.any((0, 1))[order]]
        y, places = y[..., bins], offsets[bins] / offsets[bins].diff().median()
        level = squared(y).mean(1).quantile(_STRONG, dim=1)
        y = y / level.sqrt().clamp(min=1e-150)[:, None, None]
        products = y[..., 1:] * y[..., :-1].conj() * ((places.diff() - 1).abs() < 0.01)
        products = torch.nn.functional.pad(products / products.abs().clamp(min=1), [0, 1])
        windows = torch.nn.functional.pad(products, [_NEARBY, _NEARBY]).unfold(2, 2 * _NEARBY + 1, 1)
        return cls(y, bins, places, (windows.sum(3) - products).angle())  # a pair must not vouch for itself

    def compare(self, first: Tensor, second: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
        """For pairs of bins so many spacings apart: the power of their difference, and the sum of their powers."""
        turns = self.turns[..., first] * gaps
        before = self.y[..., first] * torch.polar(torch.ones_like(turns), turns)
        after = self.y[..., second]
        both = (before != 0) & (after != 0)  # pilots may hop
        return (squared(after - before) * both).mean((0, 1)), ((squared(before) + squared(after)) * both).mean((0, 1))


@torch.no_grad()
def read_bins(measurement: Measurement) -> Bins:
    """Nothing is found where the noise or the delay spread makes all neighbours unlike."""
    offsets, y = measurement.subcarriers, measurement.y.cpu().to(torch.complex128)
    y = y if measurement.sounded is None else y * measurement.sounded
    y = y.reshape(len(y), -1, y.shape[-1])
    y = y[y.flatten(1).any(1)]
    pilots_vary = any(matrix.ndim > 3 for matrix in measurement.matrices().values())
    if offsets is None or pilots_vary or y.any((0, 1)).sum() < _FEWEST:
        return Bins([], False, [])
    band = _Band.of(y, offsets)
    index, gaps = torch.arange(len(band.bins)), band.places.diff()
    steps, powers = band.compare(index[:-1], index[1:], gaps)
    alike = steps < _UNLIKE * powers
    # The bins that hold only noise differ less than those of a strong frame do, and they may be the majority.
    usual = torch.cat([steps.median()[None], steps[alike].median()[None]]).nan_to_num(0).max()
    least = usual * (6 + 14 / y[..., 0].numel() ** 0.5)
    breaks = (~alike & (steps > least * gaps.square())).nonzero()[:, 0].tolist()
    used = _in_smooth_pieces(steps, powers, breaks)
    jumps = [int(band.bins[place]) for place in breaks if used[place] and used[place + 1]]
    evenly_rising = torch.allclose(offsets.diff(), offsets.diff()[0].abs())
    fft_order = evenly_rising and _is_in_fft_order(band, index[used], len(offsets), least)
    middle = (band.bins[1:] - len(offsets) / 2).abs() <= _WIDEST_DC / 2
    if evenly_rising and not fft_order and used[1:][middle].all() and _is_like_a_guard(middle, steps, powers):
        fft_order = None
    return Bins(sorted(band.bins[~used].tolist()), fft_order, [] if fft_order else jumps)


def _in_smooth_pieces(steps: Tensor, powers: Tensor, breaks: list[int]) -> Bool[Tensor, " n"]:
    """Neighbours that hold noise differ by all their power. A piece must be nearer to the band's level than to that."""
    used = torch.ones(len(steps) + 1, dtype=torch.bool)
    pieces = list(pairwise([0, *(place + 1 for place in breaks), len(used)]))
    unlikeness = {
        (start, stop): float(steps[start : stop - 1].sum() / powers[start : stop - 1].sum().clamp(min=1e-300))
        for start, stop in pieces
        if stop - start >= _SHORTEST
    }
    best = min((value for (start, stop), value in unlikeness.items() if stop - start >= _FEWEST / 2), default=1)
    for start, stop in pieces if best < 1 else ():
        used[start:stop] = unlikeness.get((start, stop), 1) < (1 + best) / 2
    return used


def _is_in_fft_order(band: _Band, used: Int[Tensor, " used"], count: int, least: Tensor) -> bool | None:
    """The guard bands then lie in the middle of the axis, and the narrower gap at the carrier lies round its ends."""
    bins = band.bins[used]
    middle = int((bins < (count + 1) // 2).sum())
    if not 0 < middle < len(bins):  # a frame in one half has the same response in either order
        return False
    gaps = torch.stack([bins[middle] - bins[middle - 1], bins[0] + count - bins[-1]])
    empty = torch.ones(count, dtype=torch.bool).index_fill(0, bins, False)
    near_middle = (torch.arange(count) - count // 2).abs() <= count // 8
    in_the_middle, round_the_ends = (int((empty & part).sum()) for part in (near_middle, near_middle.roll(count // 2)))
    if round_the_ends > 0:
        return in_the_middle > round_the_ends
    # With no gap at the ends, the response must run on there, and break in the middle.
    across, around = band.compare(used[[middle - 1, -1]], used[[middle, 0]], gaps)[0]
    if not 0 < in_the_middle <= _WIDEST_DC and around < least / 3 and across > max(least, 4 * around):
        return True
    return None if in_the_middle > _WIDEST_DC else False


def _is_like_a_guard(middle: Bool[Tensor, " pairs"], steps: Tensor, powers: Tensor) -> bool:
    """Whether those bins are weak and unlike. In noise, no break marks a guard band off."""
    return bool(powers[middle].mean() < _UNLIKE * powers.median() and 2 * steps[middle].sum() > powers[middle].sum())


def listed(bins: list[int]) -> str:
    """As in "0-3, 32, 61-63"."""
    chosen = set(bins)
    starts = [index for index in bins if index - 1 not in chosen]
    ends = [index for index in bins if index + 1 not in chosen]
    return ", ".join(str(start) + f"-{end}" * (end > start) for start, end in zip(starts, ends, strict=True))
