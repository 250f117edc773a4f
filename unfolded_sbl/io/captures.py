"""Raw channel estimates, as CSI tools save them. Sizes alone seldom tell their axes apart, so the values decide."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from .._base.errors import InputError
from .variable import Variable

_TONES = (30, 52, 56, 64, 114, 117, 128, 242, 245, 256, 484, 512, 996, 1024)  # that Wi-Fi cards report
_FEWEST = 8  # along a shorter axis, anything looks smooth
_CLOSE = 0.1  # scores that differ by less leave the choice in doubt
_ALIKE = 0.8  # the likeness of delay profiles from which they count as those of one packet's antennas
_IN_LINE = 0.7  # |Σ y²| over Σ |y|²: near 0 for complex values, and from 0.78 for pairs of amplitudes
_ENOUGH = 32  # values; the phases of fewer may be alike by chance
_SAMPLE = 2**10  # entries of each axis that are looked at


def lone_estimate(variables: Mapping[str, Variable]) -> str | None:
    """The name of the one variable that could be a channel, if there is just one."""
    arrays = {name: own for name, own in variables.items() if max(own.shape, default=1) > 1 and not own.gathered}
    found = [name for name, own in arrays.items() if own.kind == "complex"]
    found = found or [name for name, own in arrays.items() if own.kind == "real" and own.shape[2:][-1:] == (2,)]
    return found[0] if len(found) == 1 else None


def deinterleaved(variable: Variable, order: str) -> Variable:
    """The complex array whose two parts alternate along the last axis of `variable`, in this `order`."""
    if variable.kind != "real" or not variable.shape or variable.shape[-1] % 2:
        raise InputError(
            f"--interleaved needs a real y whose last axis is even, but it is {variable.kind} {list(variable.shape)}"
        )

    def read() -> np.ndarray:
        values = variable.read()
        first, second = values[..., ::2], values[..., 1::2]
        return first + 1j * second if order == "re-im" else second + 1j * first

    return replace(variable, shape=(*variable.shape[:-1], variable.shape[-1] // 2), kind="complex", read=read)


def warn_if_without_phase(y: np.ndarray, order: str, named: bool) -> None:
    """A channel's phase varies. If it does not, the file's real numbers are not what they were taken for.

    Args:
        order: that of y in the file, which the user has `named` or not.
    """
    values = y[(slice(_SAMPLE),) * y.ndim].astype(complex)
    if values.size < _ENOUGH or not values.any():
        return
    values = values / abs(values).max()
    if not values.imag.any():
        warnings.warn(
            "y is real, but a channel has a phase. If its last axis alternates real and imaginary parts, give "
            "--interleaved re-im or im-re. Amplitudes alone cannot be used",
            stacklevel=4,
        )
    elif "C" in order and not named and abs((values**2).sum()) > _IN_LINE * (abs(values) ** 2).sum():
        warnings.warn(
            "the last axis of y is read as real and imaginary parts, but then its phases are all alike, as if it held "
            f"amplitudes or dB. Those cannot be used: export complex values. If it is right, say --axes y={order}",
            stacklevel=4,
        )


def guessed_order(values: np.ndarray, rows: Collection[int], tones: int | None) -> str | None:
    """Which axis holds subcarriers (K) and which antennas (T); all others count channels. None if none can.

    Args:
        rows: the sizes that T may have; any, if it is empty.
        tones: the size of K, if that is known.
    """
    paired = not np.iscomplexobj(values) and values.shape[-1:] == (2,)
    shape = values.shape[: values.ndim - paired]
    values = values[(slice(_SAMPLE),) * values.ndim].astype(complex)
    values = np.nan_to_num(values[..., 0] + 1j * values[..., 1] if paired else values, posinf=0, neginf=0)
    values = values / (abs(values).max() or 1)
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    options = {}
    for band in (axis for axis in axes if tones in (None, shape[axis])):
        others = [axis for axis in axes if axis != band]
        fitting = [axis for axis in others if not rows or shape[axis] in rows]
        if fitting or not rows or 1 in rows:
            options[band] = _antennas(values, shape, band, others, fitting, bool(rows))
    if not options:
        return None
    scores = {band: _score(values, shape[band], band, axes) for band in options}
    ranked = sorted(options, key=scores.__getitem__, reverse=True)
    best, *rest = (
        "".join({band: "K", options[band]: "T"}.get(at, "B" if at in axes else "1") for at in range(len(shape)))
        + "C" * paired
        for band in ranked
    )
    if rest and scores[ranked[0]] - scores[ranked[1]] < _CLOSE:
        message = f"y {list(shape)} is read as {best}, but could be {rest[0]}; settle it with --axes y={best}"
        warnings.warn(message, stacklevel=2)
    return best


def _score(values: np.ndarray, size: int, axis: int, axes: list[int]) -> float:
    """How much an axis looks like frequency: it is smooth, apart from a slope of the phase. Packets come first."""
    lines = np.moveaxis(values, axis, -1)
    lines = lines / (abs(lines) + 1e-30)  # lest a few bins of junk decide
    smooth = abs((lines[..., 1:] * lines[..., :-1].conj()).sum(-1)).sum() / ((abs(lines) ** 2).sum() + 1e-30)
    place = 0.12 * (axis == axes[-1]) - 0.25 * (axis == axes[0] and len(axes) > 2)
    return float(smooth + place + 0.25 * (size in _TONES) - (size < _FEWEST))


def _antennas(
    values: np.ndarray, shape: tuple[int, ...], band: int, others: list[int], fitting: list[int], sized: bool
) -> int | None:
    if len(others) == 1 and not sized:
        return others[0] if _share_delays(values, band) else None
    ends = [axis for axis in others[:1] + others[-1:] if axis in (min(others[0], band), max(others[-1], band))]
    packets = max(ends, key=shape.__getitem__, default=None)
    return max(fitting, key=lambda axis: (axis != packets, shape[axis]), default=None)


def _share_delays(values: np.ndarray, band: int) -> bool:
    """Packets differ in their timing, and antennas do not."""
    lines = np.moveaxis(values, band, -1).reshape(-1, values.shape[band])
    lines = lines / np.maximum(abs(lines), np.quantile(abs(lines), 0.9) + 1e-30)  # lest a few bins of junk decide
    profiles = abs(np.fft.ifft(lines * np.hanning(lines.shape[1] + 2)[1:-1]))
    profiles = profiles / (np.linalg.norm(profiles, axis=1, keepdims=True) + 1e-30)
    return len(lines) <= _TONES[3] and float(np.linalg.norm(profiles.mean(0)) ** 2) > _ALIKE
