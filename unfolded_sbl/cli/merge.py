"""sbl-merge."""

import argparse
from pathlib import Path

from .shell import short_errors


def main() -> None:
    """Merge a sweep of sbl-evaluate or sbl-train into one table and plot."""
    parser = argparse.ArgumentParser(prog="sbl-merge", description=main.__doc__)
    parser.add_argument("folder", type=Path, help="the sweep's output_dir; the merged files are written there")
    parser.add_argument("--rivals", nargs="+", default=[], metavar="NAME", help="estimators to set beside trainings")
    parser.add_argument(
        "--reference",
        nargs="+",
        default=[],
        metavar="WORD",
        help="the training or rival from which each gets its paired difference, as in offgrid or model.layers=12",
    )
    flags = parser.parse_args()
    with short_errors(noise_advice="the rivals are given the noise variance if the sweep has known_noise=1"):
        from ..evaluation.merge import merge_runs  # slow to load

        merge_runs(flags.folder, flags.rivals, flags.reference)
