"""Where sbl-estimate and sbl-calibrate start: --help and a mistyped flag are answered before torch loads."""

from .estimate_flags import parse, parse_calibration
from .shell import short_errors


def estimate() -> None:
    """sbl-estimate."""
    with short_errors():
        parse(None)
        from .estimate import main
    main()


def calibrate() -> None:
    """sbl-calibrate."""
    with short_errors():
        parse_calibration(None)
        from .calibrate import main
    main()
