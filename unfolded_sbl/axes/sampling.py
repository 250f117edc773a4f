"""What frequency and time share: an axis sampled at any values, whose coordinate is known only up to a period."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int, Shaped
from numpy.typing import NDArray
from torch import Tensor

from .._base.errors import MAX_SUBCARRIERS, InputError, check_count
from .._base.inputs import as_tensor, check_constant, check_finite
from .._base.records import altered
from . import ambiguity
from .axis import Axis, Meaning

_SNAP = 4  # samples with no period of one window are rounded to a pitch that has this many: off by 0.4 rad at most
_SAME = 0.95  # two paths that correlate so well where the estimate is wanted give about the same estimate


class Range(NamedTuple):
    """Where the values of a coordinate are sought, in seconds or Hz.

    Attributes:
        stated: the caller gave it, so it stays where it is.
        allowed: the length of the range in which the pilots tell all paths apart.
    """

    low: float
    high: float
    stated: bool = True
    allowed: float = math.inf


class Sampled(Axis):
    """Entries at `samples`, whose response to a value v in the `sought` range is exp(−j 2π · `sign` · sample · v).

    The coordinate is v over `window`, the length of that range. The estimate is wanted at `outputs`, or else at the
    samples.
    """

    sign = 1
    #: For messages: the coordinate, its unit, the samples, and the argument that states the range.
    words = ("values", "", "samples", "a range")

    def __init__(self, samples: Tensor, outputs: Tensor | None, sought: Range, name: str) -> None:
        self.samples, self.outputs = samples, samples if outputs is None else outputs
        self.sought, self.window = sought, sought.high - sought.low
        self.middle = float(samples.numpy().mean())
        super().__init__(self._places(samples), [(sought.low / self.window, sought.high / self.window)], name)

    def within(self, low: float, high: float) -> "Sampled":
        """The same axis with another range."""
        other = altered(self)
        Sampled.__init__(other, self.samples, self.outputs, self.sought._replace(low=low, high=high), self.name)
        return other

    @property
    def lobes(self) -> tuple[float, ...]:
        """The distances at which two paths look alike on these samples, but not the same."""
        return ambiguity.aliases(self.samples.numpy()).lobes

    def confuses(self, distance: float) -> bool:
        """Whether two paths that are this far apart differ more where the estimate is wanted than at the samples."""
        seen, wanted = (
            np.exp(2j * np.pi * distance * (at.numpy() - self.middle)).mean() for at in (self.samples, self.outputs)
        )
        return bool((wanted * seen.conjugate()).real < _SAME * abs(seen) ** 2)

    def doubt(self, points: Float[Tensor, "B L 1"], shares: Float[Tensor, "B L"]) -> str | None:
        values, unit, samples, argument = self.words
        if self.sought.stated and self.window > 1.001 * self.sought.allowed:
            return (
                f"{argument} spans {self.window:.3g} {unit}, but these pilots mistake {values} that differ by "
                f"{self.sought.allowed:.3g} {unit} for each other, or nearly so; narrow it unless such paths occur"
            )
        fringes = [lobe for lobe in self.lobes if lobe < 0.9 * self.window and self.confuses(lobe)]
        if not fringes:
            return None
        return (
            f"the {samples} come in bunches, which barely tell apart {values} that differ by {fringes[0]:.3g} {unit}. "
            "Between and beyond the bunches the estimate may be wrong, whatever expected_nmse says"
        )

    def _places(self, samples: Tensor) -> Float[Tensor, "size 1"]:
        return (samples[:, None] - self.middle) * (self.sign * self.window)

    def meaning(self, points: Float[Tensor, "B L 1"]) -> Meaning:
        values = points[..., 0] * self.window
        return Meaning({self.name: values}, self.sign * self.middle * values)

    def locate(self, values: Mapping[str, Tensor]) -> Float[Tensor, "B L 1"]:
        return values[self.name][..., None] / self.window

    def carried(self, values: Shaped[Tensor, "... size"]) -> Tensor:
        return interpolated(values, self.samples, self.outputs)

    def among_the_outputs(self) -> Int[Tensor, " size"] | None:
        """Which of the outputs each sample is. None if some sample is none of them."""
        wanted, order = self.outputs.sort()
        entries = order[torch.searchsorted(wanted, self.samples.contiguous()).clamp(max=len(wanted) - 1)]
        return entries if np.array_equal(self.outputs[entries], self.samples) else None

    def fast_scanner(self, lines: Sequence[Tensor], like: Tensor) -> Callable[[Tensor], Tensor]:
        """`scanner` by an FFT. The line must divide one window evenly."""
        windows = 1 if math.isclose(period(self.samples), self.window, rel_tol=1e-3) else _SNAP
        places, (values,) = self.places[:, 0], lines
        bins, size = ((places - places.min()) * windows).round().long(), len(values) * windows
        # Rounding is exact in the middle of the window, so that it errs by half as much at the ends.
        cycles = places * values.mean() + bins / windows * (values[0] - values.mean())
        tone, bins = torch.polar(torch.ones_like(cycles), 2 * math.pi * cycles).to(like), (bins % size).to(like.device)

        def scan(entries: Tensor) -> Tensor:
            binned = entries.new_zeros(*entries.shape[:-1], size).index_add_(-1, bins, entries * tone)
            return torch.fft.ifft(binned, norm="forward")[..., : len(values)]

        return scan

    def wanted(self) -> Axis:
        return self.changed(places=self._places(self.outputs), samples=self.outputs)


def as_samples(name: str, value: Any, what: str) -> tuple[Float[Tensor, " K"], float]:
    """A list of real numbers in double precision, and how coarsely they were rounded."""
    given = as_tensor(name, value)
    check_constant(name, given)
    if given.is_complex() or given.numel() != max(given.shape, default=1) or given.numel() == 0:
        raise InputError(f"{name} must be a list of real {what}, but has shape {list(given.shape)}")
    samples = given.detach().cpu().double().flatten()
    if not np.isfinite(samples.numpy()).all():
        check_finite(name, samples)
    check_count(f"the number of {name}", len(samples), MAX_SUBCARRIERS)
    return samples, torch.finfo(given.dtype).eps * float(np.abs(samples.numpy()).max())


def as_range(name: str, value: Any, samples: Tensor, what: str, unit: str, source: str) -> tuple[float, float]:
    """The least and the greatest value, if `samples` can tell apart all that lie between."""
    ends = as_tensor(name, value).flatten().numpy(force=True)
    if np.iscomplexobj(ends) or len(ends) != 2 or not (np.isfinite(ends).all() and ends[0] < ends[1]):
        raise InputError(f"{name} must be the least and the greatest {what} in {unit}, not {ends.tolist()}")
    low, high = ends.tolist()
    if high - low > 1.001 * period(samples):
        raise InputError(
            f"{name} spans {high - low:.3g} {unit}, but these {source} cannot tell apart {what}s that differ by "
            f"{period(samples):.3g} {unit}; narrow it, and check the units of both"
        )
    return low, high


def gaps_between(samples: Float[Tensor, " K"]) -> NDArray[np.float64]:
    """From each sample to the next higher one."""
    return np.diff(np.sort(samples.numpy()))


def period(samples: Float[Tensor, " K"]) -> float:
    """The least difference of two values that look the same on all of `samples`; inf if there is none."""
    return ambiguity.period(samples.numpy())


def longest_range(samples: Float[Tensor, " K"]) -> float:
    """The length of the range that `samples` allow, if each has the same pilots."""
    return ambiguity.aliases(samples.numpy()).length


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
