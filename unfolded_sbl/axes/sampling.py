"""What frequency and time share: an axis sampled at any values, whose coordinate is known only up to a period."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from jaxtyping import Float, Shaped
from torch import Tensor

from ..base.errors import MAX_SUBCARRIERS, InputError, check_count
from ..base.inputs import as_tensor, check_constant, check_finite
from .axis import Axis, Meaning

_COMB = 2 / 3  # samples with more than this share of equal gaps are a comb


class Sampled(Axis):
    """Entries at `samples`, whose response to a value v in `window` is exp(−j 2π · `sign` · sample · v).

    The coordinate is v over the window's length. The estimate is wanted at `outputs`, or else at the samples.
    """

    sign = 1

    def __init__(self, samples: Tensor, outputs: Tensor | None, window: tuple[float, float], name: str) -> None:
        self.samples, self.outputs = samples, samples if outputs is None else outputs
        self.middle, self.window = float(samples.mean()), window[1] - window[0]
        super().__init__(self._places(samples), [(window[0] / self.window, window[1] / self.window)], name)

    def _places(self, samples: Tensor) -> Float[Tensor, "size 1"]:
        return (samples[:, None] - self.middle) * (self.sign * self.window)

    def meaning(self, points: Float[Tensor, "B L 1"]) -> Meaning:
        values = points[..., 0] * self.window
        return Meaning({self.name: values}, self.sign * self.middle * values)

    def locate(self, values: Mapping[str, Tensor]) -> Float[Tensor, "B L 1"]:
        return values[self.name][..., None] / self.window

    def carried(self, values: Shaped[Tensor, "... size"]) -> Tensor:
        return interpolated(values, self.samples, self.outputs)

    def wanted(self) -> Axis:
        return self.changed(places=self._places(self.outputs), samples=self.outputs)


def as_samples(name: str, value: Any, what: str) -> tuple[Float[Tensor, " K"], float]:
    """A list of real numbers in double precision, and how coarsely they were rounded."""
    given = as_tensor(name, value)
    check_constant(name, given)
    if given.is_complex() or given.numel() != max(given.shape, default=1) or given.numel() == 0:
        raise InputError(f"{name} must be a list of real {what}, but has shape {list(given.shape)}")
    samples = given.detach().cpu().double().flatten()
    check_finite(name, samples)
    check_count(f"the number of {name}", len(samples), MAX_SUBCARRIERS)
    return samples, torch.finfo(given.dtype).eps * float(samples.abs().max())


def as_range(name: str, value: Any, samples: Tensor, what: str, unit: str, source: str) -> tuple[float, float]:
    """The least and the greatest value, if `samples` can tell apart all that lie between."""
    ends = as_tensor(name, value).flatten()
    if ends.is_complex() or len(ends) != 2 or not (ends.isfinite().all() and ends[0] < ends[1]):
        raise InputError(f"{name} must be the least and the greatest {what} in {unit}, not {ends.tolist()}")
    low, high = ends.tolist()
    if high - low > 1.001 * period(samples):
        raise InputError(
            f"{name} spans {high - low:.3g} {unit}, but these {source} cannot tell apart {what}s that differ by "
            f"{period(samples):.3g} {unit}; narrow it, and check the units of both"
        )
    return low, high


def period(samples: Float[Tensor, " K"]) -> float:
    """The least difference of two values that look the same on all of `samples`; inf if there is none."""
    places = samples.sort().values - samples.min()
    gaps = places.diff()
    for parts in range(1, 13) if len(gaps) else ():
        steps = (gaps / gaps.min() * parts).round()
        rate = float(steps.sum() / gaps.sum())
        if (places * rate - (places * rate).round()).abs().max() < 0.005:
            return rate
    return math.inf


def default_window(samples: Float[Tensor, " K"]) -> float:
    """The length of the range to search: one period, but for scattered samples no more than their gaps support.

    A comb that slips here and there, as around DC, keeps its own period: further on lie its near aliases.
    """
    gaps = samples.sort().values.diff()
    if ((gaps / gaps.median() - 1).abs() < 1e-3).double().mean() > _COMB:
        return 1 / float(gaps.median())
    return min(period(samples), max(1 / float(gaps.median()), 4 / float(gaps.mean())))


def interpolated(values: Shaped[Tensor, "... K"], known: Float[Tensor, " K"], wanted: Tensor | None) -> Tensor:
    """`values` on the `wanted` samples: linear between the `known` ones, and held beyond them."""
    if wanted is None or torch.equal(wanted, known):
        return values
    if len(known) == 1:
        return values.expand(*values.shape[:-1], len(wanted))
    (known, order), wanted = known.to(values.device).sort(), wanted.to(values.device)
    right = torch.searchsorted(known, wanted.contiguous()).clamp(1, len(known) - 1)
    share = ((wanted - known[right - 1]) / (known[right] - known[right - 1])).clamp(0, 1)
    return values[..., order[right - 1]] * (1 - share) + values[..., order[right]] * share
