"""sbl-trace."""

import argparse
from pathlib import Path

from .shell import short_errors


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="sbl-trace",
        description="Trace the rays of a cell's outdoor users with Sionna RT, for channel=rays.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("output", type=Path, help=".npz, .mat or .h5 file to write")
    add("--scene", default="munich", help="one that Sionna RT ships, or a Mitsuba .xml file")
    add("--station", type=float, nargs=3, default=(8.5, 21, 27), metavar=("X", "Y", "Z"), help="it faces +x")
    add("--reach", type=float, nargs=2, default=(5, 160), metavar=("NEAR", "FAR"), help="metres along x")
    add("--sector", type=float, default=60, metavar="DEGREES", help="to either side")
    add("--height", type=float, default=1.5, metavar="METRES", help="of the users above the ground")
    add("--users", type=int, default=4000, help="at random places")
    add("--frequency", type=float, default=3.5e9, metavar="HZ", help="of the carrier")
    add("--rays", type=int, default=40, help="the most for each user")
    add("--depth", type=int, default=4, help="the most reflections of a ray")
    add("--seed", type=int, default=0, help="of the places and of the tracer")
    return parser.parse_args(arguments)


@short_errors()
def main(arguments: list[str] | None = None) -> None:
    """Write a file of rays."""
    flags = _parse(arguments)

    from tqdm import tqdm  # so that --help is answered before torch loads

    from ..channels.tracing import Cell, trace
    from ..io.writing import check_output, write_variables

    flags.output.parent.mkdir(parents=True, exist_ok=True)  # an experiment names a file in a folder of its own
    check_output(flags.output)
    cell = Cell(tuple(flags.station), tuple(flags.reach), flags.sector, flags.height)
    with tqdm(total=flags.users, unit="user") as bar:
        rays = trace(flags.scene, cell, flags.users, flags.frequency, flags.rays, flags.depth, flags.seed, bar.update)
    write_variables(flags.output, rays)
    print(f"Wrote {flags.output}; give it to an experiment as channel=rays channel.path={flags.output}")
