"""The ambiguity function: how alike two paths look in y, against their distance in delay or in Doppler shift.

A default range ends at its first high peak. This is geometry that no gradient passes, so it is done once, in NumPy.
"""

import math
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

ALIKE = 0.7  # the correlation from which two paths are mistaken for each other
_EXACT = 1 - 1e-6
_DENSITY = 4  # scattered samples support a range of so many times their mean rate
_LOBES = 3  # near aliases that are listed beyond the range
_PER_CELL = 8  # values of the function in each resolution cell
_MOST_VALUES = 2**22
_ROUGH = 32  # steps of the pitch that irregular samples are rounded to, in one turn at the longest distance

Samples = NDArray[np.float64]


class Aliases(NamedTuple):
    """What some samples cannot tell apart.

    Attributes:
        length: of the longest range to search.
        lobes: distances at which two paths look alike but not the same. Those below `length` are fringes, as between
            two distant bands.
    """

    length: float
    lobes: tuple[float, ...] = ()


def period(samples: Samples) -> float:
    """The least distance of two values that look the same on all of `samples`; inf if there is none."""
    places = np.sort(samples) - samples.min()
    gaps = np.diff(places)
    for parts in range(1, 13) if len(gaps) else ():
        rate = float(np.round(gaps / gaps.min() * parts).sum() / gaps.sum())
        if np.abs(places * rate - np.round(places * rate)).max() < 0.005:
            return rate
    return math.inf


def aliases(samples: Samples) -> Aliases:
    """Of an axis on which every sample has the same pilots."""
    return _aliases(np.sort(samples).tobytes())


@lru_cache(maxsize=64)
def _aliases(packed: bytes) -> Aliases:
    samples = np.frombuffer(packed)
    gaps = np.diff(samples)
    usual = 1 / float(np.sort(gaps)[(len(gaps) - 1) // 2])
    if gaps.max() < 1.001 * gaps.min():
        return Aliases(usual)
    exact = period(samples)
    # A comb that slips here and there, as around DC, has its first peak split into several lower ones.
    is_comb = np.abs(np.exp(2j * np.pi * usual * gaps).mean()) > ALIKE
    longest = min(exact, usual if is_comb else max(usual, _DENSITY / float(gaps.mean())))
    span = float(samples[-1] - samples[0])
    peaks, heights = _peaks(samples - samples[0], 1.05 * longest)
    # A range that holds so few paths side by side is no range: such peaks are fringes within the main lobe.
    is_fringed = len(peaks) > 0 and peaks[0] * span < math.sqrt(len(samples)) * (1 - 1 / len(samples)) - 0.5
    runs = np.split(np.arange(len(peaks)), np.flatnonzero(np.diff(peaks) > 1.5 * peaks[:1]) + 1)
    if is_fringed:
        fringes = tuple(peaks[runs[0]].tolist())
        length = peaks[runs[1][heights[runs[1]].argmax()]] if len(runs) > 1 else longest
    else:
        fringes, length = (), peaks[0] if len(peaks) else longest
    length = _snapped(float(length), [usual, longest], 0.25 / span)
    beyond = [turn * length for turn in range(1, _LOBES + 1) if turn * length < 0.999 * exact]
    inexact = [lobe for lobe in beyond if ALIKE < likeness(samples, lobe) < _EXACT]
    return Aliases(length, (*fringes, *inexact))


def likeness(samples: Samples, distance: float) -> float:
    """The ambiguity function at one `distance`."""
    return float(np.abs(np.exp(2j * np.pi * distance * (samples - samples[0])).mean()))


def _peaks(places: Samples, reach: float) -> tuple[Samples, Samples]:
    """Where the function peaks above `ALIKE` between 0 and `reach`, and how high. None if that is too much work."""
    bins = np.round(places * reach * _ROUGH)
    if _PER_CELL * bins[-1] > _MOST_VALUES:
        return np.empty(0), np.empty(0)
    size = 2 ** math.ceil(math.log2(_PER_CELL * (bins[-1] + 1)))
    values = np.abs(np.fft.rfft(np.bincount(bins.astype(int)), size))[: size // _ROUGH + 2] / len(places)
    found = _high_peaks(values, ALIKE)
    before, at, after = (values[found + shift] for shift in (-1, 0, 1))
    refined = found + 0.5 * (before - after) / (before - 2 * at + after)
    return refined * (reach * _ROUGH / size), at


def _high_peaks(values: Samples, least: float) -> NDArray[np.intp]:
    inner = values[1:-1]
    return np.flatnonzero((inner > least) & (inner > values[:-2]) & (inner >= values[2:])) + 1


def _snapped(value: float, natural: list[float], tolerance: float) -> float:
    """The first of the `natural` values that lies within `tolerance`, or else `value` itself."""
    return next((choice for choice in natural if abs(choice - value) < tolerance), value)


def shares_without_aliases(signatures: NDArray[np.complex128], times: Samples, offsets: Samples) -> tuple[float, float]:
    """The shares of the ranges of Doppler shifts and of delays that remain where the pilots vary.

    The Doppler range is cut first, whatever the delays, and then the range of delays, within the Doppler range.

    Args:
        signatures: [S, K, paths, rows]: what some test paths leave on each resource element.
        times, offsets: [S] and [K], in units in which the whole ranges have length 1.
    """
    power = np.square(np.abs(signatures)).sum(3)
    total = power.sum((0, 1))
    heard = total > 0
    signatures = signatures[:, :, heard] / np.sqrt(total[heard])[:, None]
    products = (
        (signatures.conj() @ signatures.swapaxes(2, 3)).reshape(len(times), len(offsets), -1).astype(np.complex64)
    )
    dopplers, delays = _distances(times), _distances(offsets)
    by_delay = _turns(delays, offsets) @ products
    values = np.abs(_turns(dopplers, times) @ by_delay.reshape(len(times), -1))
    values = values.reshape(len(dopplers), len(delays), -1)
    # With few elements, the most alike of many pairs of paths are alike by chance.
    draws = max(2.0, float(np.min(total[heard] ** 2 / np.square(power).sum((0, 1))[heard])) * signatures.shape[3])
    by_chance = math.sqrt(1 - (0.01 / values.size) ** (1 / (draws - 1)))
    least = min(max(ALIKE, by_chance), 0.97)
    values = values.max(2).astype(float)
    doppler_share = _first_peak(dopplers, values.max(1), least, _fringed_until(times))
    near = np.minimum(dopplers, 1 - dopplers) <= doppler_share / 2
    return doppler_share, _first_peak(delays, values[near].max(0), least, _fringed_until(offsets))


def _fringed_until(samples: Samples) -> float:
    """How far the main lobe reaches, if it has fringes."""
    if len(samples) == 1:
        return 0
    found = aliases(samples)
    fringes = [lobe for lobe in found.lobes if lobe < 0.9 * found.length]
    return fringes[-1] + fringes[0] if fringes else 0


def _distances(samples: Samples) -> Samples:
    """Across the range, so that the aliases of combs of 2, 3, 4, 6, 8 and 12 fall on them."""
    if len(samples) == 1:
        return np.zeros(1)
    count = 24 * min(math.ceil((np.ptp(samples) + 1) / 6), 64)
    return np.arange(count) / count


def _turns(distances: Samples, samples: Samples) -> NDArray[np.complex64]:
    return np.exp(2j * np.pi * distances[:, None] * (samples - samples.min())).astype(np.complex64)


def _first_peak(distances: Samples, values: Samples, least: float, main_lobe: float) -> float:
    """One that lies beyond the `main_lobe` and stands clear of the rounding of a flat function; 1 if there is none."""
    lowest_before = np.minimum.accumulate(values)
    peaks = [peak for peak in _high_peaks(values, least) if values[peak] > lowest_before[peak] + 0.02]
    peaks = [peak for peak in peaks if main_lobe < distances[peak] < 1 - main_lobe]
    if not peaks:
        return 1.0
    share = float(distances[peaks[0]])
    return _snapped(share, [float(Fraction(share).limit_denominator(24))], 0.6 / len(distances))
