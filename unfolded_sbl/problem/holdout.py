"""Pilots that an estimator did not see score it with no true channel: as a check, to choose a site, and as a loss."""

import copy
from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..axes.frequency import default_delays
from .measurement import Measurement, through_pilots

SHARE = 0.125  # of the pilots: enough to score, and too few to make the problem much harder
_FEW_BEAMS = 4  # with fewer, subcarriers are held out in their place


@dataclass(frozen=True)
class HeldOut:
    """What the estimator may see, and the y and X that it may not."""

    seen: Measurement
    y: Complex[Tensor, "B held M"]
    X: Complex[Tensor, "*pilots held N"]

    def misses(self, channel: Complex[Tensor, "B N *M"]) -> Float[Tensor, " B"]:
        """The mean power by which an estimate from `seen` misses them."""
        return mean_power(self.y - through_pilots(self.X, torch.atleast_3d(channel).to(self.X)))


def mean_power(values: Complex[Tensor, "B ..."]) -> Float[Tensor, " B"]:
    """In double precision, where the square of any unit fits."""
    return torch.view_as_real(values.to(torch.complex128).resolve_conj()).square().sum(-1).flatten(1).mean(1)


def can_hold_out(part: Measurement) -> bool:
    """Whether some pilots would be left."""
    return part.y.shape[1] >= 2 or (part.wideband and part.y.shape[2] >= _FEW_BEAMS)


def hold_out(part: Measurement, generator: torch.Generator, whole_beams: bool = False) -> HeldOut:
    """Split a measurement whose noise is white. With `whole_beams`, by subcarriers if there are enough."""
    by_subcarrier = part.wideband and (whole_beams or part.y.shape[1] < _FEW_BEAMS) and part.y.shape[2] >= _FEW_BEAMS
    held = (_without_subcarriers if by_subcarrier else _without_beams)(part, generator)
    held.seen.h = None
    return held


def _without_beams(part: Measurement, generator: torch.Generator) -> HeldOut:
    pilots = part.y.shape[1]
    held = max(1, round(SHARE * pilots))
    # Mixed first, so that each holds a bit of every beam: of a sweep, the strongest beam could not be predicted.
    mixing = torch.randn(pilots, pilots, dtype=torch.complex128, generator=generator, device="cpu")
    mixing = torch.linalg.qr(mixing).Q.to(part.y.device)
    y, X = mixing @ torch.atleast_3d(part.y).to(mixing), mixing @ part.X.to(mixing)
    seen = copy.copy(part)
    seen.y, seen.X = y[:, held:].reshape(len(y), -1, *part.y.shape[2:]), X[..., held:, :]
    seen.output_subcarriers = None
    return HeldOut(seen, y[:, :held], X[..., :held, :])


def _without_subcarriers(part: Measurement, generator: torch.Generator) -> HeldOut:
    assert part.subcarriers is not None
    order = torch.randperm(part.y.shape[2], generator=generator, device="cpu")
    count = max(1, round(SHARE * len(order)))
    held = part.y.new_zeros(len(order), dtype=torch.bool).index_fill(0, order[:count].to(part.y.device), True)
    seen = part.on_subcarriers(~held)
    seen.output_subcarriers = part.subcarriers[held.cpu()]
    seen.delay_range = part.delay_range or default_delays(part.subcarriers)
    X = part.X[:, held] if part.X.ndim == 4 else part.X
    return HeldOut(seen, part.y[:, :, held].to(torch.complex128), X.to(torch.complex128))
