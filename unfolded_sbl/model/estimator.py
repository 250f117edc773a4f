"""The interface that every estimator shares."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._base.config import suggestion
from .._base.devices import chunk_entries
from .._base.errors import InputError
from .._base.precision import full_precision
from .._base.records import attributes
from .._base.threads import is_thread_safe, on_all_cores
from ..axes import Axis
from .estimate import Estimate, assemble, coordinates, path_powers
from .fill_gaps import without_gaps
from .measurement import Measurement
from .whitening import white_parts

_SHARED = 16  # fewer channels are not worth sharing out, unless they are large
NEEDS = ("uplink", "noise level", "training data", "true paths", "true channel")
_OfRows = Callable[[Measurement, Tensor], Estimate]  # from a part of a measurement, and which rows it holds


def needs_of(model: Any) -> tuple[str, ...]:
    """What any module has declared that it must be given."""
    needs = getattr(model, "needs", ())
    needs = (needs,) if isinstance(needs, str) else tuple(needs)
    for need in needs:
        if need not in NEEDS:
            hint = suggestion(str(need), list(NEEDS))
            raise InputError(
                f"{type(model).__name__} has the unknown need {need!r}{hint}; choose from {', '.join(NEEDS)}"
            )
    return needs


def run_without_truth(model: nn.Module, measurement: Measurement, **options: Any) -> Estimate:
    """Run any module on `measurement`, less the truth and whatever it has not said that it needs."""
    needs = needs_of(model)
    given = measurement.changed(
        h=measurement.h if "true channel" in needs else None,
        noise_variance=measurement.noise_variance if "noise level" in needs else measurement.known_noise,
        rays=measurement.rays if "true paths" in needs else None,
    )
    estimate = model(given, **options)
    if not isinstance(estimate, Estimate):
        raise InputError(f"{type(model).__name__} must return an Estimate, not a {type(estimate).__name__}")
    return estimate


class Estimator(nn.Module):
    """Maps a `Measurement` to an `Estimate`, a chunk of channels at a time.

    It computes on the measurement's device, in complex64, or in complex128 after `.double()`.
    A subclass writes `estimate`, and is given measurements whose noise is white.

    Attributes:
        needs: what it must be given beyond y and X: "uplink", "noise level", "training data", "true paths";
            and for a bound, "true channel".
        takes_shared_pilots: it reads any pattern of pilots. Otherwise entries of y that were not sounded are
            interpolated for it, and pilots that differ by sounding and axes with a `sensing` are refused.
    """

    needs: tuple[str, ...] = ()
    takes_shared_pilots = False
    _unit: Tensor

    def __init__(self) -> None:
        super().__init__()
        # Lets .double() reach an estimator that has no parameters. It is real, since .double() skips
        # complex buffers.
        self.register_buffer("_unit", torch.ones((), device="cpu"), persistent=False)

    @property
    def dtype(self) -> torch.dtype:
        """The complex type that it computes in."""
        if self._unit.dtype not in (torch.float32, torch.float64):
            raise InputError("half precision cannot factor the covariance of y; use .float() or .double()")
        return self._unit.dtype.to_complex()

    def estimate(self, measurement: Measurement) -> Estimate:
        """Estimate one chunk."""
        raise NotImplementedError

    def chunk_size(self, measurement: Measurement) -> int:
        """How many channels to estimate at once."""
        entries = max(measurement.y[0].numel() * measurement.antennas, math.prod(measurement.channel_shape[1:]))
        return max(1, 2 * chunk_entries(measurement.y.device) // entries)

    def forward(self, measurement: Measurement, *, start: Estimate | None = None) -> Estimate:
        """Estimate every channel of `measurement`. Only some estimators can `start` from an earlier estimate."""
        if start is not None:
            raise InputError(f"{type(self).__name__} cannot start from an estimate; offgrid and learned_prior can")
        return self._run(lambda part, rows: self.estimate(part), measurement)

    def _run(self, estimate: _OfRows, measurement: Measurement) -> Estimate:
        if torch.compiler.is_exporting() or torch.jit.is_tracing():
            raise InputError("an estimator cannot be exported or traced: its sizes and depth depend on the data")
        if torch.compiler.is_compiling():  # the compiler has no kernels for complex numbers, so run as written
            return torch.compiler.disable(self._in_chunks)(estimate, measurement)
        return self._in_chunks(estimate, measurement)

    def _in_chunks(self, estimate: _OfRows, measurement: Measurement) -> Estimate:
        self._check_input(measurement)
        count, most = len(measurement), self.chunk_size(measurement)
        # An even number of equal chunks, however many cores there are, so that no result depends on that.
        chunks = 2 * math.ceil(count / (2 * most)) if count >= min(most + 1, _SHARED) else 1
        recording = self._records(measurement)
        size = most if recording else math.ceil(count / chunks)

        doubts: list[str] = []

        def answer(part: Measurement, rows: Tensor) -> Estimate:
            found = estimate(part, rows)
            if found.gains is None:
                return found
            found = replace(found, aperture=part.aperture())
            doubts.extend(_doubts(found))
            return found

        def chunk(start: int) -> list[tuple[Tensor, Estimate]]:
            parts = ((start + rows, part) for rows, part in white_parts(measurement[start : start + size]))
            return [(rows, answer(self._readable(part), rows)) for rows, part in parts]

        starts = range(0, count, size)
        threaded = measurement.y.is_cpu and not recording and is_thread_safe(self)
        with full_precision(measurement.y.device):
            parts = on_all_cores(chunk, starts) if threaded else map(chunk, starts)
            result = assemble(chain.from_iterable(parts), count)
        self._check_output(result)
        for doubt in dict.fromkeys(doubts):
            warnings.warn(doubt, stacklevel=2)
        return result

    def _readable(self, measurement: Measurement) -> Measurement:
        return measurement if self.takes_shared_pilots else without_gaps(measurement, type(self).__name__)

    def _records(self, measurement: Measurement) -> bool:
        """Whether this call builds a graph for gradients."""
        matrices = (measurement.X, measurement.user_beams, *(axis.sensing for axis in measurement.extra_axes))
        leaves = (measurement.y, measurement.h_uplink, *matrices, *self.parameters())
        return torch.is_grad_enabled() and any(leaf is not None and leaf.requires_grad for leaf in leaves)

    def _check_output(self, result: Estimate) -> None:
        fields = attributes(replace(result, distances=None)).values()
        sums = [values.detach().sum().abs().double() for values in fields if isinstance(values, Tensor)]
        if result.distances is None and torch.stack(sums).isfinite().all():
            return
        for name, values in attributes(result).items():
            if name == "distances" and values is not None:
                values = values.clamp(max=1)  # a plane wave's is inf
            if isinstance(values, Tensor) and not (values.detach().sum().isfinite() or values.isfinite().all()):
                row = int((~values.isfinite()).nonzero()[0, 0])
                message = (
                    f"the estimated {name} of row {row} is not finite: a factorisation failed or a value overflowed "
                    f"in {self.dtype}" + "; try complex128" * (self.dtype == torch.complex64)
                )
                if not (self.training and result.channel.requires_grad):
                    raise FloatingPointError(message)
                # A training loop may prefer to skip the batch.
                warnings.warn(message, RuntimeWarning, stacklevel=2)
                return

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`.to(torch.complex128)` means what `.double()` does: real weights stay real."""

        def keeping_real(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            return result.real.contiguous() if result.is_complex() and not tensor.is_complex() else result

        return super()._apply(keeping_real, recurse)

    def to(self, *arguments: Any, **options: Any) -> Self:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Complex modules")
            return super().to(*arguments, **options)

    def _check_input(self, measurement: Measurement) -> None:
        if not isinstance(measurement, Measurement):
            raise InputError(f"an estimator takes a Measurement, not a {type(measurement).__name__}")
        if len(measurement) == 0:
            raise InputError("the measurement holds no channels")
        for need, value, remedy in (
            ("uplink", measurement.h_uplink, "give h_uplink and uplink_frequency"),
            ("noise level", measurement.noise_variance, "give noise_variance (sbl-estimate: --noise-variance)"),
            ("true paths", measurement.rays, "only channels simulated from rays have them"),
            ("true channel", measurement.h, "give h"),
        ):
            if need in needs_of(self) and value is None:
                raise InputError(f"this estimator needs the {need}: {remedy}")


@torch.no_grad()
def _doubts(estimate: Estimate) -> list[str]:
    """What the axes have to say against the paths."""
    assert estimate.aperture is not None
    values = coordinates(estimate)
    axes = [axis for axis in estimate.aperture.axes if axis.name in values and type(axis).doubt is not Axis.doubt]
    if not axes:
        return []
    power = path_powers(estimate)
    shares = power / power.sum(1, keepdim=True).clamp(min=1e-300)
    return [doubt for axis in axes if (doubt := axis.doubt(axis.locate(values), shares))]
