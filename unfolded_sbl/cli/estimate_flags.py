"""The flags of sbl-estimate and sbl-calibrate."""

import argparse
import re
import sys
from pathlib import Path
from typing import Any, NoReturn

from .._base.choices import INTERLEAVINGS, LAYOUTS, MAT_VERSIONS, UNITS
from .._base.errors import InputError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see --help")


def _pair(text: str) -> tuple[str, str]:
    if "=" not in text:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form KEY=VALUE")
    key, value = text.split("=", 1)
    return key, value


def _panel_size(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)[xX×](\d+)", text)
    if match is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form COLUMNSxROWS, such as 8x4")
    return int(match[1]), int(match[2])


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(":")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not made of numbers with colons between them") from None


def _bins(text: str) -> list[int]:
    """The list is empty for "all"."""
    if text == "all":
        return []
    runs = [re.fullmatch(r"\s*(\d{1,5})(?:[-:](\d{1,5}))?\s*", part) for part in text.split(",")]
    spans = [range(int(run[1]), int(run[2] or run[1]) + 1) for run in runs if run is not None]
    if len(spans) < len(runs) or not all(spans):
        raise argparse.ArgumentTypeError(f"{text!r} is neither all nor of the form 6-31,33-58, counting from 0")
    return [index for span in spans for index in span]


def _joined(arguments: list[str]) -> list[str]:
    """A value such as -1e6:1e5:1e6 joined to its flag, lest argparse take it for one."""
    joined: list[str] = []
    for argument in arguments:
        if joined and joined[-1].startswith("--") and re.match(r"-[\d.].*:", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def parse(arguments: list[str] | None) -> argparse.Namespace:
    """The command line of sbl-estimate."""
    parser = _Parser(prog="sbl-estimate", description="Estimate the channels h of y = X h + n in a file.")
    parser.add_argument("input", type=Path, help=".npz, .mat, .pt or HDF5 file: y, X and positions, or a raw estimate")
    parser.add_argument("output", type=Path, help=".npz, .mat or .h5 file to write; the estimate is under h")
    model = _add_shared(parser, "draw the first channel's paths and the array")
    model.add_argument("--training", type=Path, metavar="FILE", help="channels for the baselines that learn")
    model.add_argument(
        "--site", type=Path, metavar="FILE", help="from sbl-calibrate, or with measured gains under gains"
    )
    capture = parser.add_argument_group("captures")
    capture.add_argument(
        "--bins", type=_bins, metavar="LIST", help="that hold the channel, as in 6-31,33-58, or all (default: found)"
    )
    capture.add_argument("--bin-order", choices=("ascending", "fft"), help="of the subcarriers (default: found)")
    found = parser.add_argument_group("paths")
    found.add_argument(
        "--paths",
        type=Path,
        nargs="?",
        const=True,
        metavar="CSV",
        help="count the paths, print them with their errors, and write the table (default: OUTPUT as .csv)",
    )
    found.add_argument("--path-count", type=int, metavar="L", help="for --paths (default: the evidence decides)")
    flags = _parsed(parser, arguments)
    if flags.path_count is not None and flags.paths is None:
        parser.error("--path-count needs --paths")
    flags.paths = flags.output.with_suffix(".csv") if flags.paths is True else flags.paths
    return flags


def parse_calibration(arguments: list[str] | None) -> argparse.Namespace:
    """The command line of sbl-calibrate."""
    about = "Learn an array's errors, and remember its users' paths, from captures of y and X alone."
    parser = _Parser(prog="sbl-calibrate", description=about)
    parser.add_argument("input", type=Path, help="the captures: a file that sbl-estimate reads")
    parser.add_argument("output", type=Path, help="the site to write, such as site.npz, for sbl-estimate --site")
    _add_shared(parser, "where to draw the array's errors")
    parser.add_argument("--site", type=Path, metavar="FILE", help="an earlier site, to add the captures to")
    parser.set_defaults(plot=True, training=None, paths=None)
    return _parsed(parser, arguments)


def _add_shared(parser: argparse.ArgumentParser, plot: str) -> Any:
    """Returns the group of the estimator's flags."""
    repeated: dict[str, Any] = {"action": "append", "default": []}
    model = parser.add_argument_group("estimator")
    model.add_argument("--model", metavar="NAME_OR_FILE", help="default: the best one for the file")
    model.add_argument("--option", type=_pair, metavar="KEY=VALUE", help="of the model, such as layers=100", **repeated)
    model.add_argument("--trust", metavar="CLASS", help="an outside class that the model file may name", **repeated)
    model.add_argument("--precision", type=int, choices=(32, 64), default=32, help="bits (default: 32)")
    model.add_argument("--device", default="cpu", help="such as cuda (default: cpu)")
    model.add_argument("--noise-variance", type=float, help="of one entry of n; estimated if it is not given")

    data = parser.add_argument_group("input")
    data.add_argument(
        "--key", type=_pair, metavar="KEY=NAME", help="the file's name for a key, such as y=rx", **repeated
    )
    data.add_argument("--axes", type=_pair, metavar="KEY=ORDER", help="a variable's axes, such as y=TB", **repeated)
    data.add_argument(
        "--interleaved", choices=INTERLEAVINGS, help="y's last axis alternates real and imaginary parts in this order"
    )
    data.add_argument("--combiner", action="store_true", help="the noise passes through X too: y = X (h + n)")
    data.add_argument("--hermitian", action="store_true", help="the file's X is the N x T matrix W of y = W^H h")
    data.add_argument("--frequency", type=float, metavar="HZ", help="downlink carrier")
    data.add_argument("--uplink-frequency", type=float, metavar="HZ")
    data.add_argument(
        "--phase-sign", type=int, choices=(-1, 1), help="in the steering vector (default: -1, or the layout's)"
    )

    band = parser.add_argument_group("OFDM and near field")
    band.add_argument(
        "--subcarriers", type=_numbers, metavar="HZ", help="of y's last axis: their spacing, or FIRST:STEP:LAST"
    )
    band.add_argument("--output-subcarriers", type=_numbers, metavar="FIRST:STEP:LAST", help="where h is wanted, in Hz")
    band.add_argument(
        "--delay-range", type=_numbers, metavar="LOW:HIGH", help="seconds (default: -0.1 to 0.9 over the pilot spacing)"
    )
    band.add_argument("--no-squint", action="store_true", help="the data were simulated without beam squint")
    band.add_argument("--min-distance", type=float, metavar="METRES", help="to the nearest source: the near field")

    link = parser.add_argument_group("the user's array, and time")
    user = link.add_mutually_exclusive_group()
    user.add_argument("--user-ula", type=int, metavar="U", help="a line of U elements, half a wavelength apart")
    user.add_argument("--user-panel", type=_panel_size, metavar="COLUMNSxROWS", help="such a rectangle")
    user.add_argument("--user-positions", type=Path, metavar="CSV", help="one row for each element")
    link.add_argument("--times", type=_numbers, metavar="SECONDS", help="the soundings' interval, or FIRST:STEP:LAST")
    link.add_argument(
        "--synchronised",
        choices=("yes", "no"),
        help="no: each sounding has its own gain, phase and timing (default: found)",
    )
    link.add_argument("--output-times", type=_numbers, metavar="SECONDS", help="one time, or FIRST:STEP:LAST")
    link.add_argument(
        "--doppler-range", type=_numbers, metavar="LOW:HIGH", help="Hz (default: 0.5 over the interval, either way)"
    )

    array = parser.add_argument_group("geometry, in place of the file's")
    shape = array.add_mutually_exclusive_group()
    shape.add_argument("--ula", type=int, metavar="N", help="a uniform line of N elements")
    shape.add_argument("--panel", type=_panel_size, metavar="COLUMNSxROWS", help="a uniform rectangle")
    shape.add_argument("--positions", type=Path, metavar="CSV", help="one row for each element")
    array.add_argument("--spacing", type=float, help="of --ula or --panel, in wavelengths (default: 0.5)")
    array.add_argument("--layout", choices=LAYOUTS, help="element order and phase sign of --ula or --panel")
    array.add_argument(
        "--polarisations",
        type=int,
        choices=(1, 2),
        help="at each place of --ula or --panel; the second follows the first",
    )
    array.add_argument("--unit", choices=list(UNITS), help="of the positions in a file (default: m)")

    output = parser.add_argument_group("output")
    output.add_argument(
        "--plot",
        type=Path,
        nargs="?",
        const=True,
        metavar="IMAGE",
        help=f"{plot} (default: OUTPUT as .png)",
    )
    output.add_argument("--mat-version", choices=MAT_VERSIONS, default="5", help="of a .mat output (default: 5)")
    return model


def _parsed(parser: argparse.ArgumentParser, arguments: list[str] | None) -> argparse.Namespace:
    flags = parser.parse_args(_joined(sys.argv[1:] if arguments is None else arguments))
    uniform = flags.ula is not None or flags.panel is not None
    if not uniform and (flags.spacing is not None or flags.layout or flags.polarisations):
        parser.error("--spacing, --layout and --polarisations need --ula or --panel")
    if flags.output_subcarriers is not None and len(flags.output_subcarriers) == 1:
        parser.error("--output-subcarriers takes FIRST:STEP:LAST")
    if uniform and flags.unit is not None:
        parser.error("--unit is for positions in a file; --spacing is always in wavelengths")
    flags.plot = flags.output.with_suffix(".png") if flags.plot is True else flags.plot
    flags.phase_sign = flags.phase_sign or (1 if flags.layout in ("sionna", "deepmimo") else -1)
    return flags
