"""What an estimator returns, and how it is scored."""

import math
from collections.abc import Iterable
from dataclasses import InitVar, dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from .._base.errors import InputError, check_count
from .._base.inputs import as_tensor
from .._base.records import ByChannel, joined
from ..axes.aperture import Aperture
from .measurement import Measurement
from .merge_atoms import channel_of, distinct_paths
from .path_fields import coordinates

_MOST_PATHS = 256
_UNTOLD_NMSE = 0.01  # taken for the error of a method that gives none
_Result = TypeVar("_Result", "Estimate", "Paths")

#: The fields of an `Estimate` by name, while they are still being put together.
Answer = dict[str, Any]


@dataclass(frozen=True)
class Trace(ByChannel):
    """The estimate after each of K layers.

    Attributes:
        channel: what the estimator would have returned had it stopped there, as the bare sum of its paths.
        log_evidence: ln p(y, α, γ, β) of the rescaled problem, up to a constant.
        expected_gain_db: a network's forecast of what further layers would gain.
    """

    channel: Complex[Tensor, "B K N *M"]
    log_evidence: Float[Tensor, "B K"]
    directions: Float[Tensor, "B K L D"]
    noise_variance: Float[Tensor, "B K"]
    expected_gain_db: Float[Tensor, "B K"] | None = None


@dataclass(frozen=True)
class Paths(ByChannel):
    """L paths of each channel, the strongest first. The fields up to `extras` are those of `Estimate`.

    Attributes:
        count: how many paths each channel has. Its places after those have gains of 0.
        errors: from `find_paths`, the standard error of each field under its name, in that field's shape. That of a
            gain is the root of E|ĝ − g|².
        noise_variance: from `find_paths`, of one entry of what the paths leave of y.
        axes: under "directions" and "user_directions", the D unit vectors along which those are cosines, in the
            C coordinates that the positions were given in.
    """

    gains: Complex[Tensor, "B L *PM"]
    directions: Float[Tensor, "B L D"] | None = None
    delays: Float[Tensor, "B L"] | None = None
    distances: Float[Tensor, "B L"] | None = None
    user_directions: Float[Tensor, "B L user"] | None = None
    dopplers: Float[Tensor, "B L"] | None = None
    extras: dict[str, Tensor] | None = None
    count: Int[Tensor, " B"] | None = None
    errors: dict[str, Tensor] | None = None
    noise_variance: Float[Tensor, " B"] | None = None
    axes: dict[str, Float[Tensor, "B D C"]] | None = None

    def channel(self, measurement: Measurement) -> Complex[Tensor, "B N ..."]:
        """The sum of the paths, where `measurement` wants the channel. Its y is not read.

        Example:
            dataclasses.replace(paths, delays=paths.delays + 50e-9).channel(measurement)
        """
        return channel_of(coordinates(self), self.gains, measurement)


class _Located(ByChannel):
    """Has room for the aperture beside the fields, so that those stay a flat set of tensors."""

    __slots__ = ("_aperture",)
    _aperture: Aperture | None

    def __setstate__(self, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
        """`copy` and `pickle` would fill the slot by assignment, which a frozen class refuses."""
        for name, value in (state[0] | state[1]).items():
            object.__setattr__(self, name, value)


class _Beside:
    """The attribute `aperture`. `dataclasses.replace` reads it, so a copy keeps it."""

    def __get__(self, estimate: _Located | None, owner: type) -> Aperture | None:
        return None if estimate is None else estimate._aperture


@dataclass(frozen=True)
class Estimate(_Located):
    """Estimated channels, in the input's units. What a method does not estimate is None.

    Attributes:
        channel: ĥ.
        directions: direction cosines of L paths along the array's D axes; sin θ for a linear array.
        gains: their gains, with ĥ = Σ gain · `arrays.steering`(direction) at the carrier and in the far field. Most
            are zero or near it. After L come the axes of h along which a path has several gains: two
            polarisations or antennas of unknown geometry, and then the same at the user, or M observations.
            The SBL estimators add a dense part to that sum, and shrink what the pilots do not see if it is in doubt.
        delays: of the paths at the array's centre, in seconds, if there are subcarriers.
        distances: of their sources from the array's centre, in metres, in the near field; inf for a plane wave.
        user_directions: direction cosines along the axes of the user's array.
        dopplers: in Hz, if there are soundings. The gains are those at time 0.
        extras: the coordinates on axes of your own, by their names.
        noise_variance: of one entry of n.
        expected_nmse: the predicted ‖ĥ − h‖² / ‖h‖², from every SBL estimator but `paper`.
        error_variance: a trained network's prediction of |ĥ − h|² for each entry.
        layers: how many layers each channel went through, in all its fits.
        trace: every layer's estimate, if the call asked for it.
        posterior_nmse: of SBL estimators with no trained forecast: the error if the fitted prior and noise level were
            the true ones. They are fitted to the same y, so the real error is mostly larger, by up to 40 dB.
        without_positions: the channels whose paths y gave no directions, so that ĥ was estimated without the antennas'
            positions and is not the sum of the paths. None if there are none.
        without_uplink: likewise, the channels whose uplink did not share their paths, and was passed over.
        fits: how many times each channel was fitted. Each fit after the first tried another model or another start.
        unsynchronised: the channels whose soundings were each given their own gain, phase and timing. Their paths have
            the last sounding's phase and timing, and the mean gain. None if there are none.
        aperture: the axes that the paths lie on.
    """

    channel: Complex[Tensor, "B N *M"]
    directions: Float[Tensor, "B L D"] | None = None
    gains: Complex[Tensor, "B L *PM"] | None = None
    noise_variance: Float[Tensor, " B"] | None = None
    expected_nmse: Float[Tensor, " B"] | None = None
    layers: Int[Tensor, " B"] | None = None
    trace: Trace | None = None
    posterior_nmse: Float[Tensor, " B"] | None = None
    delays: Float[Tensor, "B L"] | None = None
    distances: Float[Tensor, "B L"] | None = None
    error_variance: Float[Tensor, "B N *M"] | None = None
    user_directions: Float[Tensor, "B L user"] | None = None
    dopplers: Float[Tensor, "B L"] | None = None
    extras: dict[str, Tensor] | None = None
    without_positions: Bool[Tensor, " B"] | None = None
    without_uplink: Bool[Tensor, " B"] | None = None
    fits: Int[Tensor, " B"] | None = None
    unsynchronised: Bool[Tensor, " B"] | None = None
    if TYPE_CHECKING:  # a checker takes an InitVar for no attribute
        aperture: Aperture | None = None
    else:
        aperture: InitVar[Aperture | None] = _Beside()

    def __post_init__(self, aperture: Aperture | None) -> None:  # type: ignore[override]
        object.__setattr__(self, "_aperture", aperture)

    def shared(self) -> dict[str, Any]:
        return {"aperture": self.aperture}

    def paths(self, count: int) -> Paths:
        """The `count` strongest distinct paths of each channel, the strongest first; gains of 0 if it has fewer.

        The largest `gains` need not be these, since several atoms may share a path. They are the paths whose sum best
        fits the estimate. Two that are close count as one, unless the second explains more than the estimate's own
        error. No gradient flows through them. `find_paths` refines paths on y, counts them, and gives their errors.
        """
        if self.gains is None or not (values := coordinates(self)):
            raise InputError("this estimator finds no paths; offgrid, learned_prior and nomp do")
        if self.aperture is None:
            raise InputError("paths needs the geometry, which only an estimate that an Estimator returned has")
        error = self.expected_nmse if self.posterior_nmse is None else self.posterior_nmse
        if error is None:
            error = torch.full((len(self.gains),), _UNTOLD_NMSE, device=self.gains.device)
        found = distinct_paths(self.aperture, values, self.gains, check_count("count", count, _MOST_PATHS), error)
        return _with_plane_waves(Paths(**found))


def estimate_of(answer: Answer | Estimate, aperture: Aperture | None) -> Estimate:
    """Once all parts are joined. `aperture` is that of its paths."""
    estimate = (
        replace(answer, aperture=aperture) if isinstance(answer, Estimate) else Estimate(**answer, aperture=aperture)
    )
    return _with_plane_waves(estimate)


def assemble(parts: Iterable[tuple[Tensor | slice, _Result]], count: int) -> _Result:
    """Join the estimates of some rows each into that of all `count`."""
    return _with_plane_waves(joined(parts, count))


def _with_plane_waves(result: _Result) -> _Result:
    """In the places that hold no path, where the distance 0 would be one to divide by."""
    if result.distances is not None:
        result.distances.masked_fill_(result.distances == 0, math.inf)
    return result


def nmse(estimated: Any, true: Any) -> Float[Tensor, " B"]:
    """‖ĥ − h‖² / ‖h‖² of each channel, along the first axis; a vector is one channel.

    The paper's NMSE is the mean of these.
    """
    estimated, true = torch.atleast_2d(as_tensor("the estimate", estimated), as_tensor("h", true))
    if estimated.shape != true.shape:
        raise InputError(f"the estimate has shape {list(estimated.shape)} but h has {list(true.shape)}")
    true = true.to(estimated.device, torch.complex128).flatten(1)
    error = estimated.flatten(1) - true
    power = torch.linalg.vecdot(true, true).real
    if (power == 0).any():
        raise InputError(f"h is all zero in row {int((power == 0).nonzero()[0])}, so its NMSE is undefined")
    return torch.linalg.vecdot(error, error).real / power


def layer_errors(estimate: Estimate, true: Complex[Tensor, "B ..."]) -> Float[Tensor, "B K"]:
    """The NMSE of each channel after each layer of a traced estimate."""
    assert estimate.trace is not None
    channels = estimate.trace.channel
    errors = nmse(channels.flatten(0, 1), true.repeat_interleave(channels.shape[1], 0))
    return errors.reshape(channels.shape[:2])
