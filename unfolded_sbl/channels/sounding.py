"""Turning channels into measurements: pilots, noise, and the uplink's least-squares estimate."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .._base.errors import MAX_PILOTS, InputError, check_choice, check_count
from .._base.inputs import as_complex, as_tensor
from ..arrays import SPEED_OF_LIGHT, Array
from ..axes.axis import Axis
from ..axes.time import default_dopplers
from ..model.measurement import Measurement
from ..model.pilots import along_axis, through_pilots
from .pilots import dft_rows, draw_pilots
from .setup import Motion, Ofdm, Setup
from .source import ChannelSource, complex_normal, reproducibly

SNR_REFERENCES = ("paper", "entry")


@dataclass(frozen=True)
class Uplink:
    """The FDD uplink of Section V-B: `users` send orthogonal sequences of length `pilots` at once.

    Attributes:
        frequency_ratio: its carrier over the downlink's.
        snr_offset_db: its SNR, for each antenna and symbol, over the downlink's.
    """

    frequency_ratio: float = 1980 / 2170
    users: int = 10
    pilots: int = 10
    snr_offset_db: float = 0.0

    def __post_init__(self) -> None:
        check_count("uplink users", self.users)
        check_count("uplink pilots", self.pilots, MAX_PILOTS, least=self.users)

    def least_squares(
        self, channels: Complex[Tensor, "B N"], noise_variance: Float[Tensor, " B"], generator: torch.Generator
    ) -> Complex[Tensor, "B N"]:
        """Receive Ȳ = H̄S + N̄ and return ȲS†, for consecutive groups of `users` channels."""
        count, antennas = channels.shape
        # Each user is scaled to its own SNR against unit noise, as under power control.
        amplitude = (10 ** (self.snr_offset_db / 10) / noise_variance).sqrt()[:, None]
        idle = channels.new_zeros(-count % self.users, antennas)
        groups = torch.cat([channels * amplitude, idle]).unflatten(0, (-1, self.users)).mT
        sequences = dft_rows(torch.arange(self.users), self.pilots)
        received = groups @ sequences + complex_normal((len(groups), antennas, self.pilots), generator)
        return (received @ torch.linalg.pinv(sequences)).mT.flatten(0, 1)[:count] / amplitude


@reproducibly()
def simulate(
    array: Array,
    source: ChannelSource,
    count: int,
    pilots: int,
    snr_db: float | Tensor,
    generator: torch.Generator,
    *,
    pilot_kind: str = "gaussian",
    observations: int = 1,
    uplink: Uplink | None = None,
    blind: bool = True,
    ofdm: Ofdm | None = None,
    snr_reference: str = "paper",
    X: Any = None,
    user_array: Array | None = None,
    user_beams: Any = None,
    motion: Motion | None = None,
    known_geometry: bool = True,
    sounded: Any = None,
    extra_axes: Sequence[Axis] = (),
) -> Measurement:
    """Draw `count` channels and measure each through its own `pilots` pilots, Eq. (5).

    `snr_db`, one value or one for each channel, is the paper's P / σ²: pilots have unit power and the noise
    variance is 10^(−SNR/10). As ‖h‖² ≈ N, an entry of y is N times stronger than that suggests. With
    `snr_reference="entry"` it is the mean SNR of an entry of y, as most other work has it.
    While `blind`, only the methods that need the noise variance read it. `X`, [T, N], takes the place of
    random pilots for every channel, and `pilot_kind="identity"` gives a raw estimate. `user_beams` is a matrix
    [R, U], or how many of random QPSK phases and unit norm to draw. Without `known_geometry`, the measurement
    has no positions of the station's antennas. `sounded` and `extra_axes` are as for `Measurement`, and so are the
    shapes of an `X` that differs by sounding or subcarrier. A ray lies anywhere in the ranges of an extra axis.
    The measurement is drawn on the CPU, whatever torch's default device is.
    """
    count, observations = check_count("the number of channels", count), check_count("observations", observations)
    pilots = check_count("pilots", pilots)
    levels = as_tensor("snr_db", snr_db).flatten().cpu()
    if len(levels) not in (1, count) or levels.is_complex() or not (levels.abs() <= 300).all():
        raise InputError(f"snr_db must be decibels within ±300, one value or one for each channel, not {snr_db!r}")
    check_choice("snr_reference", snr_reference, SNR_REFERENCES)
    at_an_antenna = (10 ** (-levels.float() / 10)).expand(count)
    noise_variance = at_an_antenna * (array.antennas if snr_reference == "entry" else 1)
    uplink_frequency = None if uplink is None else uplink.frequency_ratio * array.frequency
    setup = Setup(array, observations, ofdm, user_array, motion, uplink_frequency, _as_axes(extra_axes))
    channels = source.draw_for(setup, count, generator)
    at_the_pilots, wanted, axes = _sampling(setup)
    h = channels.downlink.reshape(count, array.antennas, *setup.sizes)
    X = _pilots(X, pilot_kind, (count, pilots, array.antennas), setup, generator)
    beams = _beams(user_beams, user_array, generator)
    y = through_pilots(X, h[at_the_pilots], beams)
    for number, axis in enumerate(extra_axes, 1 + (user_array is not None or observations > 1)):
        y = y if axis.sensing is None else along_axis(number, axis.sensing[None], y)
    y = y + complex_normal(y.shape, generator) * noise_variance.sqrt().reshape(-1, *[1] * (y.ndim - 1))
    h_uplink = None
    if uplink is not None and channels.uplink is not None:
        sent = channels.uplink.reshape(count, array.antennas, *replace(setup, observations=1).sizes)[at_the_pilots]
        h_uplink = uplink.least_squares(sent.flatten(1), at_an_antenna, generator).reshape(sent.shape)
    located = known_geometry and not source.uncorrelated
    return Measurement(
        y,
        X,
        array if located else None,
        array.frequency,
        h=h[wanted],
        h_uplink=h_uplink,
        uplink_frequency=uplink_frequency,
        noise_variance=noise_variance,
        blind=blind,
        rays=channels.rays,
        min_distance=source.min_distance if located else None,
        user_array=None if source.uncorrelated else setup.user_array,
        user_beams=beams,
        extra_axes=extra_axes,
        sounded=_sounded(sounded, setup),
        **axes,
    )


def _as_axes(axes: Any) -> tuple[Axis, ...]:
    if not isinstance(axes, Sequence) or not all(isinstance(axis, Axis) for axis in axes):
        raise InputError("extra_axes must be a list of unfolded_sbl.axes.Axis")
    for axis in axes:
        if axis.wanted() is not axis:
            raise InputError(
                f"simulate wants h at the entries of the axis {axis.name!r}; give it a sensing matrix instead"
            )
    return tuple(axes)


def _sounded(given: Any, setup: Setup) -> Any:
    if setup.motion is None or setup.motion.hops == 1:
        return given
    if setup.ofdm is None or given is not None:
        raise InputError("hops need ofdm, and take the place of sounded")
    tones = len(setup.ofdm.offsets[setup.ofdm.sounded])
    return setup.motion.hopping(check_count("the number of pilot subcarriers", tones, least=setup.motion.hops))


def _sampling(setup: Setup) -> tuple[tuple[Any, ...], tuple[Any, ...], dict[str, Any]]:
    """The indices of the entries that are sounded and of those that are wanted, and how a measurement states them."""
    sounded, wanted, axes, motion, ofdm = [], [], dict[str, Any](), setup.motion, setup.ofdm
    if motion is not None:
        sounded.append(slice(len(motion.times)))
        wanted.append(slice(0 if motion.outputs is None else len(motion.times), None))
        axes |= {"times": motion.times, "output_times": motion.outputs}
        fastest, limit = motion.speeds[1] * setup.array.frequency / SPEED_OF_LIGHT, default_dopplers(motion.times)[1]
        if fastest > limit:
            message = f"Doppler shifts reach {fastest:.3g} Hz, and these soundings tell apart only ±{limit:.3g} Hz"
            warnings.warn(f"{message}; shorten the interval", stacklevel=4)
    if ofdm is not None:
        sounded.append(ofdm.sounded)
        wanted.append(slice(None))
        outputs = ofdm.offsets if ofdm.comb > 1 else None
        axes |= {"subcarriers": ofdm.offsets[ofdm.sounded], "output_subcarriers": outputs, "squint": ofdm.squint}
    return (..., *sounded), (..., *wanted), axes


def _pilots(X: Any, kind: str, shape: tuple[int, int, int], setup: Setup, generator: torch.Generator) -> Tensor:
    count, pilots, antennas = shape
    ofdm, motion = setup.ofdm, setup.motion
    tones = [] if ofdm is None else [len(ofdm.offsets[ofdm.sounded])]
    soundings = [] if motion is None else [len(motion.times)]
    varied = tones if ofdm is not None and ofdm.vary_pilots else []
    if motion is not None and motion.vary_pilots:
        varied = soundings + (varied or [1] * len(tones))
    if X is None:
        drawn = draw_pilots(kind, count * math.prod(varied), pilots, antennas, generator)
        return drawn.unflatten(0, (count, *varied)) if varied else drawn
    X = as_complex("X", X).to("cpu", torch.complex64)
    leading = [
        [],
        *([1, *axes] for axes in (tones or soundings, soundings + tones, soundings + [1] * len(tones)) if axes),
    ]
    if list(X.shape[-2:]) != [pilots, antennas] or list(X.shape[:-2]) not in leading or varied:
        raise InputError(
            f"the given pilots have shape {list(X.shape)}; that needs pilots={X.shape[-2] if X.ndim > 1 else 1}, "
            f"{X.shape[-1]} antennas and no vary_pilots"
            + "".join(f"; they may also start with {axes}" for axes in leading[1:])
        )
    return X


def _beams(beams: Any, user_array: Array | None, generator: torch.Generator) -> Tensor | None:
    if beams is None:
        return None
    if user_array is None:
        raise InputError("user_beams need user_array")
    if as_tensor("user_beams", beams).ndim == 0:
        rows = check_count("user_beams", beams, MAX_PILOTS)
        return draw_pilots("qpsk", 1, rows, user_array.antennas, generator)[0] / user_array.antennas**0.5
    if (beams := as_complex("user_beams", beams).cpu()).ndim != 2 or beams.shape[1] != user_array.antennas:
        raise InputError(
            f"user_beams has shape {list(beams.shape)}, but user_array calls for [R, {user_array.antennas}]"
        )
    return beams
