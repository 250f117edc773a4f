"""Whether an estimator fits a measurement, judged with no true channel: by predicting pilots that it did not see."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._base.errors import InputError, check_count
from .._base.linalg import mean_power
from .._base.records import mapped
from ..model.estimate import Estimate
from ..model.measurement import Measurement
from ..model.prepare import white_parts
from ..model.problem import Problem
from .holdout import SHARE, HeldOut, can_hold_out, hold_out, hold_out_the_last, holding_out, rehearsal_of
from .noise_samples import interference, quiet_samples
from .subcarrier_detection import listed, read_bins

_MISFIT = 0.25  # past this, the estimate explains too little of what it did not see to be of use
_DOUBT = 0.4  # of the allowance for chance in the noise, for chance in the misses: with all of it, real misfits pass
_MOSTLY = 0.5
_FEWEST_SOUNDINGS = 4  # half of them show a Doppler shift
_OFTEN = 0.25  # even a right uplink is passed over for up to a tenth of the channels, if y says little
_GEOMETRY = (
    "a wrong element order or geometry, an uncalibrated array (sbl-calibrate learns it from such captures, for --site)"
)


class _Found(NamedTuple):
    """`FitCheck.error`; the least of it that noise and chance leave; the noise's share of y; and the shares of the
    channels that were estimated without their positions, and without their uplink."""

    error: float
    misfit: float
    noise: float
    without_positions: float
    without_uplink: float


@dataclass(frozen=True)
class FitCheck:
    """What `check_fit` found. It prints as one line.

    Attributes:
        error: of the predicted pilots, as a share of their power; near 1 if the model explains nothing. Noise is part
            of it, unless its variance was given. None if there are too few pilots to hold any out.
        channels: how many were tried.
        warning: why the estimate should not be trusted, and the likely causes. None if the model fits.
        predicts: the pilots were those of the last soundings, since the measurement asks for a prediction.
    """

    error: float | None
    channels: int
    warning: str | None
    predicts: bool = False

    def __str__(self) -> str:
        if self.error is None:
            return "Check on held-out pilots: not possible"
        level = 10 * math.log10(max(self.error, 1e-12))
        what = "a prediction of the last soundings" if self.predicts else "held-out pilots"
        return f"Check on {what}: error {self.error:.3g} ({level:.1f} dB), on {self.channels} channels"


@torch.no_grad()
@holding_out()
def check_fit(estimator: Callable[[Measurement], Estimate], measurement: Measurement, channels: int = 32) -> FitCheck:
    """Estimate up to `channels` of the channels without an eighth of their pilots, and predict those.

    Where the measurement asks for a prediction, the last soundings are predicted too, from as far back. The error is
    then that of the prediction. It finds a model that does not fit.
    It cannot see an error in directions that no pilot reaches.
    """
    check_count("channels", channels)
    if not isinstance(measurement, Measurement):
        raise InputError(f"check_fit takes a Measurement, not a {type(measurement).__name__}")
    heard = measurement.y.flatten(1).any(1).nonzero()[:, 0]
    if len(heard) == 0:
        return FitCheck(None, 0, "y is all zero")
    sample = measurement[heard[torch.linspace(0, len(heard) - 1, min(channels, len(heard))).round().long()]]
    if sample.antennas <= sample.y.shape[1] and sample.y[0].numel() < 1 / SHARE:
        return FitCheck(None, 0, None)  # y determines so small an array, and no beam of it follows from the others
    found = _held_out(estimator, sample)
    if found is None:
        return FitCheck(None, 0, "there are too few independent pilots to check the estimate")
    warning = _of_the_bins(sample) or _of_the_copies(sample) or _of_the_model(estimator, sample, found)
    if sample.times is None or (rehearsed := rehearsal_of(sample.times, sample.output_times)) is None:
        return FitCheck(found.error, len(sample), warning)
    predicted = _summary(
        [_shares(estimator, part, _the_last(part)) for _, part in white_parts(sample) if _can_predict(part)]
    )
    if predicted is None:
        return FitCheck(found.error, len(sample), warning or "there are too few soundings to check a prediction")
    return FitCheck(
        predicted.error, len(sample), warning or _of_the_prediction(sample, predicted, rehearsed.reaches), True
    )


def _can_predict(part: Measurement) -> bool:
    """A part has lost any soundings that were empty."""
    return part.times is not None and len(part.times) >= _FEWEST_SOUNDINGS


def _the_last(part: Measurement) -> HeldOut:
    assert part.times is not None
    rehearsed = rehearsal_of(part.times, part.output_times)
    assert rehearsed is not None
    return hold_out_the_last(part, rehearsed)


def _of_the_prediction(sample: Measurement, found: _Found, reaches: bool) -> str | None:
    if found.misfit > _MISFIT:
        causes = ["output_times that lie too far ahead for so few soundings", "Doppler shifts beyond their range"]
        if sample.synchronised is not False:
            causes.append("a phase and timing of each sounding's own (--synchronised no)")
        return (
            f"the prediction fails: from the earlier soundings, the last have an error of {found.error:.2g}; "
            f"likely causes are {', '.join(causes)}"
        )
    if not reaches:
        return "output_times lie further ahead than these soundings can test, so the error may be larger than checked"
    return None


def _of_the_copies(sample: Measurement) -> str | None:
    """Antennas of a raw estimate that hold the same values, noise and all. Without positions, that does no harm."""
    if (
        sample.array is None
        or Problem.of(sample, torch.complex128).as_raw() is None
        or sample.y[0, 0].numel() < 1 / SHARE
    ):
        return None
    rows = torch.view_as_real(sample.y.resolve_conj()).transpose(0, 1).flatten(1)
    kinds = rows.unique(dim=0, return_inverse=True)[1].tolist()
    copies = [row for row, kind in enumerate(kinds) if kinds.index(kind) < row]
    if not copies:
        return None
    return f"antennas {listed(copies)} (counting from 0) are exact copies of earlier ones; leave them out"


def _of_the_bins(sample: Measurement) -> str | None:
    if any(part.sounded is not None for _, part in white_parts(sample)):
        return None  # soundings that cover different bins say nothing of the response across them
    bins, causes = read_bins(sample), []
    if bins.fft_order:
        causes.append("the subcarriers seem to be in FFT order; fftshift that axis, or list their frequencies")
    if bins.unused:
        causes.append(
            f"bins {listed(bins.unused)} (counting from 0) seem to hold no channel, as guards, DC and unused pilots "
            "do; leave them out with sounded (--bins), or set them to zero"
        )
    if bins.jumps:
        causes.append(
            f"the response jumps after bin {listed(bins.jumps)} (counting from 0); undo any rotation of tones, and "
            "check that the subcarriers list every gap"
        )
    return "; ".join(causes) or None


def _of_the_model(estimator: Callable[[Measurement], Estimate], sample: Measurement, found: _Found) -> str | None:
    # The wrong sign of a wave's curvature can cost 10 dB and still fit fairly well.
    suspect = found.misfit > _MISFIT or sample.min_distance is not None
    causes = _conjugated(estimator, sample, found.error) if suspect else None
    if causes is not None or found.misfit > _MISFIT:
        causes = causes or f"likely causes are {', '.join(_causes(sample, found))}"
        return f"the model does not fit: held-out pilots have an error of {found.error:.2g}; {causes}"
    if found.without_positions > _MOSTLY:
        return (
            f"the positions do not explain {found.without_positions:.0%} of the channels, so those were estimated as "
            f"of unknown geometry; likely causes are {_GEOMETRY}, and more paths than the array resolves"
        )
    if found.without_uplink > _OFTEN * (1 + len(sample) ** -0.5):
        return (
            f"h_uplink does not share the paths of {found.without_uplink:.0%} of the channels, so those were estimated "
            "without it; likely causes are another order of its antennas, a conjugated h_uplink, and a wrong "
            "uplink_frequency"
        )
    return None


def _causes(sample: Measurement, found: _Found) -> list[str]:
    """The likeliest first. Each has a rank, which rises if the measurement points to it."""
    few = sample.y[0].numel() < 16 or sample.y.shape[1] < sample.antennas / 8
    noise = "low SNR (give --noise-variance)" if sample.known_noise is None else "low SNR or a wrong noise variance"
    ranks = {"too few pilots for the number of paths": 4 * few, noise: 5 * (found.noise > 0.5)}
    if sample.array is not None:
        ranks |= {_GEOMETRY: 2, "a conjugated X": 1}
    if sample.wideband:
        ranks["delays outside delay_range"] = 1 if sample.delay_range is None else 3
    return sorted(ranks, key=lambda cause: -ranks[cause])


def _conjugated(estimator: Callable[[Measurement], Estimate], sample: Measurement, error: float) -> str | None:
    """The advice to conjugate X, y or both, if that fits much better."""
    mirrored = (
        sample.min_distance is not None or (sample.delay_range or sample.doppler_range) is not None
    )  # else only directions would flip
    complex_pilots, errors = bool(sample.X.imag.any()), {}
    for names in [("X",)] * complex_pilots + [("y", "X")] * mirrored + [("y",)] * (mirrored and complex_pilots):
        given: dict[str, Tensor | None] = {"X": sample.X} if "X" in names else {}
        given |= {"y": sample.y, "h_uplink": sample.h_uplink} if "y" in names else {}
        other = sample.changed(**mapped(given, torch.conj_physical))
        errors[names] = cast(_Found, _held_out(estimator, other)).error
    best = min(errors, key=errors.__getitem__, default=None)
    if best is None or errors[best] >= 0.5 * min(error, 1):
        return None
    if best == ("X",):
        return f"X seems to be conjugated, since its conjugate gives {errors[best]:.2g}; for y = W^H h give --hermitian"
    advice = f"conjugate {' and '.join(best)}, which gives {errors[best]:.2g}"
    return f"a longer path must lag in phase, and here it leads; {advice}"


def _held_out(estimator: Callable[[Measurement], Estimate], sample: Measurement) -> _Found | None:
    generator, shares = torch.Generator().manual_seed(0), []
    for _, part in white_parts(sample):
        if not can_hold_out(part):
            continue
        # A few channels take several turns each, so that no verdict rests on a handful of numbers.
        turns = min(8, math.ceil(32 / (len(sample) * SHARE * part.y[0].numel())))
        splits = (hold_out(part, generator, whole_beams=_by_whole_beams(part)) for _ in range(turns))
        shares += [_shares(estimator, part, held) for held in splits]
    return _summary(shares)


def _summary(shares: list[Tensor]) -> _Found | None:
    if not shares:
        return None
    missed, whole, told, noise, variance, *dropped = torch.cat(shares).mean(0).tolist()
    error = max(0.0, missed - told) / (whole - told) if whole > told else 1.0
    chance = 3 * math.sqrt(variance / sum(map(len, shares)))
    # A miss that is as large as y itself is never excused.
    misfit = max(missed - noise - chance, 0) / (whole - noise) if missed < 0.97 * whole > noise else 1.0
    return _Found(error, misfit, noise, *dropped)


def _by_whole_beams(part: Measurement) -> bool:
    """Whether an eighth of the subcarriers or soundings is a fairer test than a beam.

    That is so if y is raw, or if it has a few beams that either determine a small array or hop across the band. Then
    the pilots would be far from enough without one beam.
    """
    needs_each = part.antennas <= part.y.shape[1] or part.sounded is not None
    return (needs_each and part.y.shape[1] < 1 / SHARE) or Problem.of(part, torch.complex128).as_raw() is not None


def _shares(estimator: Callable[[Measurement], Estimate], part: Measurement, held: HeldOut) -> Tensor:
    """[B, 7], of powers over each channel's mean.

    They are the misses, the held-out pilots, the stated noise, the noise as far as it is known at all, and the
    variance by which chance moves their difference; and then whether the positions and the uplink were dropped.
    """
    power = mean_power(part.y)
    estimate, quiet = estimator(held.seen), quiet_samples(part)
    alike = 1 if interference(part) is None else part.y.shape[1]  # an interferer is one draw on all antennas
    missed, count = held.misses(estimate.channel, estimate.unsynchronised), held.y[0].numel() / alike
    told = noise = 0 * power if part.known_noise is None else torch.minimum(part.known_noise, 0.95 * power)
    rarity = 1 / count
    if (part.known_noise is None or alike > 1) and quiet is not None:  # a stated variance may leave out an interferer
        noise, rarity = torch.minimum(mean_power(quiet), 0.95 * power), rarity + alike / quiet[0].numel()
    variance = (noise.square() * rarity + (_DOUBT * missed).square() / count) / power.square()
    dropped = [
        0 * power if flags is None else flags.to(power)
        for flags in (estimate.without_positions, estimate.without_uplink)
    ]
    shares = torch.stack([missed, mean_power(held.y), told, noise], dim=1) / power[:, None]
    return torch.cat([shares, torch.stack([variance, *dropped], dim=1)], dim=1)
