"""Whether an estimator fits a measurement, judged with no true channel: by predicting pilots that it did not see."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .errors import InputError, check_count
from .estimate import Estimate
from .measurement import Measurement, through_pilots
from .subcarriers import default_delays
from .whitening import white_parts

_MISFIT = 0.25  # past this, the estimate explains too little of what it did not see to be of use
_HELD_OUT = 0.125  # of the pilots: enough to score, and too few to make the problem much harder
_FEW_BEAMS = 4  # with fewer, subcarriers are held out in their place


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
    if error <= _MISFIT:
        return FitCheck(error, len(sample), None)
    conjugated = copy.copy(sample)
    conjugated.X = sample.X.conj().resolve_conj()
    other = _held_out_error(estimator, conjugated) if sample.X.imag.any() else None
    if other is not None and other < 0.5 * min(error, 1):
        causes = f"X seems to be conjugated, since its conjugate gives {other:.2g}; for y = W^H h give --hermitian"
    else:
        noise = "low SNR (give --noise-variance)" if sample.known_noise is None else "low SNR or a wrong noise variance"
        causes = (
            "likely causes are a wrong element order or geometry, a conjugated X, an uncalibrated array, "
            + "delays outside delay_range, " * sample.wideband
            + f"too few pilots for the number of paths, and {noise}"
        )
    return FitCheck(
        error, len(sample), f"the model does not fit: held-out pilots have an error of {error:.2g}; {causes}"
    )


def _held_out_error(estimator: Callable[[Measurement], Estimate], sample: Measurement) -> float | None:
    generator, shares = torch.Generator().manual_seed(0), []
    for _, part in white_parts(sample):
        if part.y.shape[1] < 2 and not (part.wideband and part.y.shape[2] >= _FEW_BEAMS):
            continue
        # A few channels take several turns each, so that no verdict rests on a handful of numbers.
        turns = min(8, math.ceil(32 / (len(sample) * _HELD_OUT * part.y[0].numel())))
        shares += [_shares(estimator, part, generator) for _ in range(turns)]
    if not shares:
        return None
    missed, whole = torch.cat(shares).sum(0).tolist()
    return max(0.0, missed) / whole if whole > 0 else 1.0


def _shares(estimator: Callable[[Measurement], Estimate], part: Measurement, generator: torch.Generator) -> Tensor:
    """The power of the misses and of the held-out pilots, less known noise, over each channel's mean power: [B, 2]."""
    by_subcarrier = part.wideband and part.y.shape[1] < _FEW_BEAMS <= part.y.shape[2]
    seen, y, X = (_without_subcarriers if by_subcarrier else _without_beams)(part, generator)
    seen.h = None
    predicted = through_pilots(X, torch.atleast_3d(estimator(seen).channel).to(X))
    powers = torch.stack([_power(y - predicted), _power(y)], dim=1)
    if part.known_noise is not None:
        # A stated noise level cannot excuse a miss that is as large as y itself.
        powers = powers - torch.minimum(part.known_noise, 0.95 * _power(part.y))[:, None]
    return powers / _power(part.y)[:, None]


def _power(values: Tensor) -> Tensor:
    return values.to(torch.complex128).abs().square().flatten(1).mean(1)


def _without_beams(part: Measurement, generator: torch.Generator) -> tuple[Measurement, Tensor, Tensor]:
    """What the estimator may see, and the y and X that it may not."""
    pilots = part.y.shape[1]
    held = max(1, round(_HELD_OUT * pilots))
    # Mixed first, so that each holds a bit of every beam: of a sweep, the strongest beam could not be predicted.
    mixing = torch.randn(pilots, pilots, dtype=torch.complex128, generator=generator, device="cpu")
    mixing = torch.linalg.qr(mixing).Q.to(part.y.device)
    y, X = mixing @ torch.atleast_3d(part.y).to(mixing), mixing @ part.X.to(mixing)
    seen = copy.copy(part)
    seen.y, seen.X = y[:, held:].reshape(len(y), -1, *part.y.shape[2:]), X[..., held:, :]
    seen.output_subcarriers = None
    return seen, y[:, :held], X[..., :held, :]


def _without_subcarriers(part: Measurement, generator: torch.Generator) -> tuple[Measurement, Tensor, Tensor]:
    assert part.subcarriers is not None
    order = torch.randperm(part.y.shape[2], generator=generator, device="cpu")
    count = max(1, round(_HELD_OUT * len(order)))
    held = part.y.new_zeros(len(order), dtype=torch.bool).index_fill(0, order[:count].to(part.y.device), True)
    seen = part.on_subcarriers(~held)
    seen.output_subcarriers = part.subcarriers[held.cpu()]
    seen.delay_range = part.delay_range or default_delays(part.subcarriers)
    X = part.X[:, held] if part.X.ndim == 4 else part.X
    return seen, part.y[:, :, held].to(torch.complex128), X.to(torch.complex128)
