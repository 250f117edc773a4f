"""sbl-merge."""

import argparse
from pathlib import Path

from .shell import short_errors


def main() -> None:
    """Merge a sweep of sbl-evaluate into one table and plot, or rank the runs of a sweep of sbl-train."""
    parser = argparse.ArgumentParser(prog="sbl-merge", description=main.__doc__)
    parser.add_argument("folder", type=Path, help="the sweep's output_dir; the merged files are written there")
    flags = parser.parse_args()
    with short_errors():
        from ..evaluation.merge import merge_runs  # slow to load

        merge_runs(flags.folder)
