"""Subcarriers that hold no channel, and an axis in the FFT's order. Both show as breaks in a smooth response."""

from itertools import pairwise
from typing import NamedTuple

import torch
from jaxtyping import Complex
from torch import Tensor

from .measurement import Measurement

_UNLIKE = 0.2  # neighbours that differ by more than this share of their power may be a break
_LEVEL = 10  # a short run of bins beside a break is junk if it is so many times stronger or weaker than the rest


class Bins(NamedTuple):
    """What the last axis of y shows, counting from 0.

    Attributes:
        unused: bins that hold noise or junk.
        fft_order: the upper half of the band comes first, though the subcarriers ascend.
        jumps: bins after which the response jumps for another reason.
    """

    unused: list[int]
    fft_order: bool
    jumps: list[int]


@torch.no_grad()
def read_bins(measurement: Measurement) -> Bins:
    """Nothing is found where the noise or the delay spread makes all neighbours unlike."""
    offsets, count = measurement.subcarriers, measurement.y.shape[-1]
    y = measurement.y.reshape(len(measurement), -1, count).cpu().to(torch.complex128)
    y = y[y.flatten(1).any(1)]
    if offsets is None or measurement.X.ndim == 4 or y.any((0, 1)).sum() < 16:
        return Bins([], False, [])
    bins = offsets.argsort()[y.any((0, 1))[offsets.argsort()]]
    places, y = offsets[bins] / offsets[bins].diff().median(), y[..., bins]
    y = y / y.abs().square().mean(1).median(1).values.sqrt().clamp(min=1e-150)[:, None, None]
    gaps, power = places.diff(), y.abs().square().mean((0, 1))
    turn = (y[..., 1:].sgn() * y[..., :-1].sgn().conj())[..., (gaps - 1).abs() < 0.01].sum((1, 2)).angle()

    def difference(first: Complex[Tensor, "B M n"], second: Tensor, gap: Tensor) -> Tensor:
        return (second - first * torch.polar(torch.ones_like(turn[:, None] * gap), turn[:, None] * gap)[:, None]).abs()

    steps = difference(y[..., :-1], y[..., 1:], gaps).square().mean((0, 1))
    unlike, least = steps / (power[1:] + power[:-1]), steps.median() * (6 + 14 / y[..., 0].numel() ** 0.5)
    breaks = ((unlike > _UNLIKE) & (steps > least * gaps.square())).nonzero()[:, 0].tolist()
    junk = torch.zeros_like(power, dtype=torch.bool)
    for start, stop in pairwise([0, *(index + 1 for index in breaks), len(bins)]) if breaks else ():
        odd = power[start:stop].median().log().abs() > torch.tensor(_LEVEL).log()
        junk[start:stop] = stop - start < 3 or (
            stop - start < count / 3 and (odd or unlike[start : stop - 1].mean() > 0.6)
        )
    jumps = [int(bins[index]) for index in breaks if not junk[index] and not junk[index + 1]]

    used, y = bins[~junk], y[..., ~junk]
    middle, wrap = int((used < (count + 1) // 2).sum()), used[:1] + count - used[-1:]
    shifted = False
    if 0 < middle < len(used) and wrap <= 3 and torch.allclose(offsets.diff(), offsets.diff()[0].abs()):
        hole = used[middle] - used[middle - 1]
        across = difference(y[..., middle - 1 : middle], y[..., middle : middle + 1], hole).square().mean()
        around = difference(y[..., -1:], y[..., :1], wrap).square().mean()
        shifted = bool(hole != 2 and across > max(least, 4 * around) and around < least * wrap**2 / 3)
    return Bins(sorted(bins[junk].tolist()), shifted, [] if shifted else jumps)


def listed(bins: list[int]) -> str:
    """As in "0-3, 32, 61-63"."""
    starts = [index for index in bins if index - 1 not in bins]
    ends = [index for index in bins if index + 1 not in bins]
    return ", ".join(str(start) + f"-{end}" * (end > start) for start, end in zip(starts, ends, strict=True))
