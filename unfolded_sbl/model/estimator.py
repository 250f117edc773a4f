"""The interface that every estimator shares."""

import math
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from .._base.config import suggestion
from .._base.devices import chunk_entries
from .._base.errors import InputError, advising_on_memory
from .._base.gradients import is_plain_inference, refuse_transforms
from .._base.precision import full_precision
from .._base.records import attributes, filled
from .._base.threads import on_all_cores
from ..axes import Axis
from ..axes.aperture import Aperture
from .estimate import Answer, Estimate, estimate_of
from .fill_gaps import without_gaps
from .measurement import Measurement
from .path_fields import coordinates, path_powers
from .prepare import Part, prepare

_SHARED = 16  # fewer channels are not worth sharing out, unless they are large
NEEDS = ("uplink", "noise level", "training data", "true paths", "true channel")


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
    _without_autograd: ClassVar[Callable[[], Any]] = torch.no_grad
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
        return self._in_parts(self._answer, measurement)

    def _answer(self, part: Part) -> Estimate:
        if self.takes_shared_pilots:
            return self.estimate(part.measurement)
        return self.estimate(without_gaps(part.measurement, type(self).__name__))

    def _in_parts(self, answer: Callable[[Part], Estimate | Answer], measurement: Measurement) -> Estimate:
        """Check and prepare the `measurement`, `answer` each part of it, and join the answers."""
        if torch.compiler.is_dynamo_compiling():  # the sizes and the depth depend on the data, so run as written
            return torch.compiler.disable(self._in_parts)(answer, measurement)
        refuse_transforms()
        self._check_input(measurement)
        whole: Any = None
        apertures, doubts = [], []
        with full_precision(measurement.y.device), advising_on_memory():
            is_plain = is_plain_inference(self, measurement)
            parts = self._prepare(measurement, self._even_chunk_size(measurement, is_plain))
            answer = type(self)._without_autograd()(answer) if is_plain else answer
            answers = on_all_cores(answer, parts) if is_plain and measurement.y.is_cpu else map(answer, parts)
            for part, found in zip(parts, answers, strict=True):
                whole = filled(whole, found, part.rows, len(measurement))
                if attributes(found).get("gains") is not None:
                    apertures.append(part.measurement.aperture())
                    doubts += _doubts(attributes(found), apertures[-1])
        estimate = estimate_of(whole, _common(apertures, measurement))
        self._check_output(estimate)
        for doubt in dict.fromkeys(doubts):
            warnings.warn(doubt, stacklevel=2)
        return estimate

    def _prepare(self, measurement: Measurement, size: int) -> list[Part]:
        return prepare(measurement, size)

    def _even_chunk_size(self, measurement: Measurement, is_plain: bool) -> int:
        """For an even number of equal chunks, however many cores there are, so that no result depends on that."""
        count, most = len(measurement), self.chunk_size(measurement)
        if not is_plain or count < min(most + 1, _SHARED):
            return most
        return math.ceil(count / (2 * math.ceil(count / (2 * most))))

    def _check_output(self, result: Estimate) -> None:
        fields = attributes(result).values()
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


def _common(apertures: list[Aperture], measurement: Measurement) -> Aperture | None:
    """The one aperture of all parts; or that of the whole `measurement`, where they were sounded differently."""
    kinds = {(*aperture.coordinates, *(axis.size for axis in aperture.axes)) for aperture in apertures}
    return measurement.aperture() if len(kinds) > 1 else next(iter(apertures), None)


@torch.no_grad()
def _doubts(answer: Answer, aperture: Aperture) -> list[str]:
    """What the axes have to say against the paths."""
    values = coordinates(answer)
    axes = [axis for axis in aperture.axes if axis.name in values and type(axis).doubt is not Axis.doubt]
    if not axes:
        return []
    power = path_powers(answer)
    shares = power / power.sum(1, keepdim=True).clamp(min=1e-300)
    return [doubt for axis in axes if (doubt := axis.doubt(axis.locate(values), shares))]
