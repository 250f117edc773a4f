"""Where the input is ambiguous whatever the model, one warning says what was assumed and which argument settles it."""

import math
import warnings

from .._base.linalg import mean_power
from ..arrays import SPEED_OF_LIGHT
from ..axes.time import Time
from ..model.estimate import Estimate
from ..model.measurement import Measurement
from ..model.validation import TOO_SHORT

_FEW_NUMBERS = 16  # in a y this short, a few paths fit noise as well as they fit a channel
_IN_DOUBT = 0.1  # of the power of y: where the paths leave less, it matters little what the rest is
_POOR = 0.3  # a predicted NMSE; paths that have taken up the noise leave nothing, but predict that
_ORDINARY_SPEED = 60 / 3.6  # m/s


def warn_of_assumptions(measurement: Measurement, estimate: Estimate) -> None:
    """Of those that could matter to this `estimate`."""
    for message in (_of_the_noise(measurement, estimate), _of_the_speed(measurement, estimate)):
        if message is not None:
            warnings.warn(message, stacklevel=3)


def _of_the_noise(measurement: Measurement, estimate: Estimate) -> str | None:
    known, count = measurement.known_noise, measurement.y[0].numel()
    if (measurement.wideband and count > _FEW_NUMBERS) or (known is not None and known.all()):
        return None
    remedy = "Give noise_variance (--noise-variance)"
    if count <= _FEW_NUMBERS:
        return f"{TOO_SHORT}: it has {count} numbers. {remedy}"
    spare = measurement.y.shape[1] - measurement.antennas
    if spare > 0 or (measurement.blind and spare < 0):  # a simulation with few pilots knows why
        return None
    assert estimate.noise_variance is not None and estimate.expected_nmse is not None
    left = estimate.noise_variance.detach() / mean_power(measurement.y.detach())
    doubted = (left > _IN_DOUBT) | (estimate.expected_nmse > _POOR)
    if not (doubted if known is None else doubted & (known == 0)).any():
        return None
    return (
        "a few clear paths do not explain y, and nothing tells whether the rest is a rich channel or noise. It was "
        f"taken for noise, unless y shows the whole channel and no clear path. {remedy}"
    )


def _of_the_speed(measurement: Measurement, estimate: Estimate) -> str | None:
    if estimate.aperture is None or measurement.doppler_range is not None or measurement.frequency == math.inf:
        return None
    for axis in estimate.aperture.axes:
        fastest = axis.window / 2 * SPEED_OF_LIGHT / measurement.frequency if isinstance(axis, Time) else math.inf
        if isinstance(axis, Time) and fastest < _ORDINARY_SPEED and axis.confuses(axis.window):
            return (
                f"these soundings tell Doppler shifts apart only within ±{axis.window / 2:.3g} Hz, so nothing was "
                f"taken to move faster than {3.6 * fastest:.2g} km/h. A faster path is wrong at the output_times; "
                "give doppler_range, or sound more often"
            )
    return None
