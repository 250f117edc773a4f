"""The scores of an `Estimate` against its measurement, which evaluations and trainings share."""

from jaxtyping import Float
from torch import Tensor

from .._base.errors import InputError, check_count
from ..model.estimate import Estimate
from ..model.measurement import Measurement
from .precoding import precode, sum_rate
from .similarity import sgcs


def estimate_sgcs(estimate: Estimate, measurement: Measurement) -> Float[Tensor, " B"]:
    """SGCS as a mean over subcarriers, times and observations. A user's antennas give one leading singular vector."""
    if measurement.h is None:
        raise InputError("SGCS needs the true channel h")
    has_antennas = measurement.user_array is not None or measurement.user_beams is not None
    shape = (*measurement.h.shape[:2], measurement.h.shape[2] if has_antennas else 1, -1)
    return sgcs(estimate.channel.reshape(shape), measurement.h.reshape(shape))


def estimate_sum_rate(estimate: Estimate, measurement: Measurement, users: int) -> Float[Tensor, " groups"]:
    """Of each group of `users` consecutive channels, at unit power and under the pilots' noise.

    It is the mean over all further axes, so each of a user's antennas is served on its own.
    """
    if measurement.h is None or measurement.noise_variance is None:
        raise InputError("the sum rate needs the true channel h and the noise variance")
    if len(measurement) % check_count("users", users):
        raise InputError(f"a batch of {len(measurement)} channels does not divide into groups of {users} users")
    shape = (len(measurement) // users, users, measurement.h.shape[1], -1)
    beams = precode(estimate.channel.reshape(shape))
    return sum_rate(measurement.h.reshape(shape), beams, measurement.noise_variance.reshape(-1, users))
