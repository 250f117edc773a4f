"""Where the input is ambiguous whatever the model, one warning says what was assumed and which argument settles it."""

import math
import warnings
from collections.abc import Iterator

from .._base.errors import AssumptionWarning
from .._base.linalg import mean_power
from ..arrays import SPEED_OF_LIGHT
from ..axes.frequency import Frequency
from ..axes.sampling import Sampled
from ..axes.time import Time
from ..model.estimate import Estimate
from ..model.measurement import Measurement
from ..model.validation import TOO_SHORT

_FEW_NUMBERS = 16  # in a y this short, a few paths fit noise as well as they fit a channel
_IN_DOUBT = 0.1  # of the power of y: where the paths leave less and predict less, it matters little what the rest is
_NO_PATH = 0.9  # of the power of y: paths that leave so much of a band do not show which delays are free of channel
_ORDINARY_SPEED = 60 / 3.6  # m/s
_ORDINARY_ECHO, _OUTDOORS = 3.3e-6, 7e9  # a detour of a kilometre is heard at carriers below this


def warn_of_assumptions(measurement: Measurement, estimate: Estimate) -> None:
    """Of those that could matter to this `estimate`."""
    for message in (_of_the_noise(measurement, estimate), *_of_the_ranges(measurement, estimate)):
        if message is not None:
            warnings.warn(message, AssumptionWarning, stacklevel=3)


def _of_the_noise(measurement: Measurement, estimate: Estimate) -> str | None:
    known, count = measurement.known_noise, measurement.y[0].numel()
    if known is not None and known.all():
        return None
    remedy = "Give noise_variance (--noise-variance)"
    if count <= _FEW_NUMBERS:
        return f"{TOO_SHORT}: it has {count} numbers. {remedy}"
    spare = measurement.y.shape[1] - measurement.antennas
    if spare > 0 or (measurement.blind and (spare < 0 or measurement.wideband)):  # a simulation knows why
        return None
    assert estimate.noise_variance is not None and estimate.expected_nmse is not None
    left = estimate.noise_variance.detach() / mean_power(measurement.y.detach())
    is_left, is_poor = left > (_NO_PATH if measurement.wideband else _IN_DOUBT), estimate.expected_nmse > _IN_DOUBT
    # Where y shows the whole channel, even a faint rest may be all of the error. Soundings would show the noise.
    is_all_seen = spare == 0 and not measurement.blind and measurement.times is None
    doubted = is_left & is_poor if measurement.wideband else is_left | is_poor | is_all_seen
    if not (doubted if known is None else doubted & (known == 0)).any():
        return None
    return (
        "nothing tells whether what the paths leave of y is a rich channel or noise. It was taken for noise, unless y "
        f"shows the whole channel and no clear path. {remedy}"
    )


def _of_the_ranges(measurement: Measurement, estimate: Estimate) -> Iterator[str]:
    """Of default ranges that ordinary paths leave, where an alias would spoil the estimate."""
    axes = () if estimate.aperture is None or measurement.frequency == math.inf else estimate.aperture.axes
    for axis in axes:
        if not isinstance(axis, Sampled) or axis.sought.stated or axis.outputs is axis.samples:
            continue
        speed = axis.sought.high * SPEED_OF_LIGHT / measurement.frequency
        if isinstance(axis, Time) and speed < _ORDINARY_SPEED and axis.confuses(axis.window):
            yield (
                f"these soundings tell Doppler shifts apart only within ±{axis.sought.high:.3g} Hz, so nothing was "
                f"taken to move faster than {3.6 * speed:.2g} km/h. A faster path is wrong at the output_times; "
                "give doppler_range, or sound more often"
            )
        is_short = axis.sought.high < _ORDINARY_ECHO and measurement.frequency < _OUTDOORS
        if isinstance(axis, Frequency) and is_short and axis.confuses(axis.window):
            yield (
                f"these subcarriers cannot tell delays {1e6 * axis.window:.3g} µs apart, so no echo was taken to come "
                f"later than {1e6 * axis.sought.high:.3g} µs. A later one is wrong between the pilots; give delay_range"
            )
