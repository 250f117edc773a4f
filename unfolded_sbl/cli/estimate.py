"""sbl-estimate."""

from .estimate_flags import parse
from .shell import short_errors


def main(arguments: list[str] | None = None) -> None:
    """Estimate the channels in a file."""
    with short_errors():
        flags = parse(arguments)
        from .estimating import run  # here, so that --help does without torch

        run(flags)
