"""sbl-calibrate."""

from .estimate_flags import parse_calibration
from .shell import short_errors


def main(arguments: list[str] | None = None) -> None:
    """Learn a site from a file of captures."""
    with short_errors():
        flags = parse_calibration(arguments)
        from .calibrating import run  # here, so that --help does without torch

        run(flags)
