"""Whether an estimator fits a measurement, judged with no true channel: by predicting pilots that it did not see."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from ..base.errors import InputError, check_count
from ..problem.estimate import Estimate
from ..problem.holdout import SHARE, can_hold_out, hold_out, mean_power
from ..problem.measurement import Measurement
from ..problem.noise import white_parts

_MISFIT = 0.25  # past this, the estimate explains too little of what it did not see to be of use


@dataclass(frozen=True)
class FitCheck:
    """What `check_fit` found. It prints as one line.

    Attributes:
        error: of the predicted pilots, as a share of their power; near 1 if the model explains nothing. Noise is part
            of it, unless its variance was given. None if there are too few pilots to hold any out.
        channels: how many were tried.
        warning: why the estimate should not be trusted, and the likely causes. None if the model fits.
    """

    error: float | None
    channels: int
    warning: str | None

    def __str__(self) -> str:
        if self.error is None:
            return "Check on held-out pilots: not possible"
        level = 10 * math.log10(max(self.error, 1e-12))
        return f"Check on held-out pilots: error {self.error:.3g} ({level:.1f} dB), on {self.channels} channels"


@torch.no_grad()
def check_fit(estimator: Callable[[Measurement], Estimate], measurement: Measurement, channels: int = 32) -> FitCheck:
    """Estimate up to `channels` of the channels without an eighth of their pilots, and predict those.

    It finds a model that does not fit. It cannot see an error in directions that no pilot reaches.
    """
    check_count("channels", channels)
    if not isinstance(measurement, Measurement):
        raise InputError(f"check_fit takes a Measurement, not a {type(measurement).__name__}")
    heard = measurement.y.flatten(1).any(1).nonzero()[:, 0]
    if len(heard) == 0:
        return FitCheck(None, 0, "y is all zero")
    sample = measurement[heard[torch.linspace(0, len(heard) - 1, min(channels, len(heard))).round().long()]]
    error = _held_out_error(estimator, sample)
    if error is None:
        return FitCheck(None, 0, "there are too few independent pilots to check the estimate")
    # The wrong sign of a wave's curvature can cost 10 dB and still fit fairly well.
    suspect = error > _MISFIT or sample.min_distance is not None
    causes = _conjugated(estimator, sample, error) if suspect else None
    if causes is None and error <= _MISFIT:
        return FitCheck(error, len(sample), None)
    if causes is None:
        noise = "low SNR (give --noise-variance)" if sample.known_noise is None else "low SNR or a wrong noise variance"
        causes = (
            "likely causes are a wrong element order or geometry, a conjugated X, an uncalibrated array "
            + "(sbl-calibrate learns it from such captures, for --site), "
            + "delays outside delay_range, " * sample.wideband
            + f"too few pilots for the number of paths, and {noise}"
        )
    return FitCheck(
        error, len(sample), f"the model does not fit: held-out pilots have an error of {error:.2g}; {causes}"
    )


def _conjugated(estimator: Callable[[Measurement], Estimate], sample: Measurement, error: float) -> str | None:
    """The advice to conjugate X, y or both, if that fits much better."""
    mirrored = (
        sample.min_distance is not None or (sample.delay_range or sample.doppler_range) is not None
    )  # else only directions would flip
    complex_pilots, errors = bool(sample.X.imag.any()), {}
    for names in [("X",)] * complex_pilots + [("y", "X")] * mirrored + [("y",)] * (mirrored and complex_pilots):
        other = copy.copy(sample)
        for name in names:
            setattr(other, name, getattr(sample, name).conj().resolve_conj())
        if "y" in names and sample.h_uplink is not None:
            other.h_uplink = sample.h_uplink.conj().resolve_conj()
        errors[names] = cast(float, _held_out_error(estimator, other))
    best = min(errors, key=errors.__getitem__, default=None)
    if best is None or errors[best] >= 0.5 * min(error, 1):
        return None
    if best == ("X",):
        return f"X seems to be conjugated, since its conjugate gives {errors[best]:.2g}; for y = W^H h give --hermitian"
    advice = f"conjugate {' and '.join(best)}, which gives {errors[best]:.2g}"
    return f"a longer path must lag in phase, and here it leads; {advice}"


def _held_out_error(estimator: Callable[[Measurement], Estimate], sample: Measurement) -> float | None:
    generator, shares = torch.Generator().manual_seed(0), []
    for _, part in white_parts(sample):
        if not can_hold_out(part):
            continue
        # A few channels take several turns each, so that no verdict rests on a handful of numbers.
        turns = min(8, math.ceil(32 / (len(sample) * SHARE * part.y[0].numel())))
        shares += [_shares(estimator, part, generator) for _ in range(turns)]
    if not shares:
        return None
    missed, whole = torch.cat(shares).sum(0).tolist()
    return max(0.0, missed) / whole if whole > 0 else 1.0


def _is_small(part: Measurement) -> bool:
    """Whether the pilots determine a small array. Without one of its few beams, they would be far from doing so."""
    return part.antennas <= part.y.shape[1] < 1 / SHARE


def _shares(estimator: Callable[[Measurement], Estimate], part: Measurement, generator: torch.Generator) -> Tensor:
    """The power of the misses and of the held-out pilots, less known noise, over each channel's mean power: [B, 2]."""
    held, power = hold_out(part, generator, whole_beams=_is_small(part)), mean_power(part.y)
    powers = torch.stack([held.misses(estimator(held.seen).channel), mean_power(held.y)], dim=1)
    if part.known_noise is not None:
        # A stated noise level cannot excuse a miss that is as large as y itself.
        powers = powers - torch.minimum(part.known_noise, 0.95 * power)[:, None]
    return powers / power[:, None]
