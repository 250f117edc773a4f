"""sbl-merge."""

import argparse
from pathlib import Path

from ..evaluation.merge import merge_runs
from .shell import short_errors


def main() -> None:
    """Merge a sweep of sbl-evaluate into one table and plot."""
    parser = argparse.ArgumentParser(prog="sbl-merge", description=main.__doc__)
    parser.add_argument("folder", type=Path, help="the sweep's output_dir; the merged files are written there")
    with short_errors():
        merge_runs(parser.parse_args().folder)
