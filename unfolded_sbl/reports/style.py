"""How each method is drawn, and how a figure is saved."""

import re
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from ..io.atomic import replacing
from .rows import as_text

# Each method's published name, and one colour and marker in every figure.
_STYLES = {
    "paper": ("Off-grid SBL, as printed", "#004466", "d", "-"),
    "offgrid": ("Off-grid SBL", "#0072B2", "o", "-"),
    "offgrid_mean": ("Off-grid SBL, mean readout", "#5A3A00", "^", "-"),
    "offgrid_uplink": ("Off-grid SBL, uplink-aided", "#56B4E9", "s", "-"),
    "sbl": ("SBL", "#009E73", "D", "-"),
    "learned_step": ("Learned-step SBL", "#CC79A7", "P", "-"),
    "learned_prior": ("Learned-prior SBL", "#D55E00", "*", "-"),
    "learned_prior_uplink": ("Learned-prior SBL, uplink", "#E69F00", "X", "-"),
    "dft_l1": ("DFT", "#8C6D31", "v", "--"),
    "overcomplete_l1": ("Overcomplete DFT", "#999933", "^", "--"),
    "dictionary": ("Dictionary learning", "#882255", "<", "--"),
    "nomp": ("NOMP", "#332288", ">", "--"),
    "lista": ("LISTA (adapted)", "#6699CC", "2", "-"),
    "lamp": ("LAMP (adapted)", "#AA4499", "3", "-"),
    "ls": ("LS", "#999999", "p", "-"),
    "lmmse": ("LMMSE", "#666666", "h", "--"),
    "gmm": ("Gaussian mixture", "#117733", "D", "--"),
    "delay_profile": ("Wiener filter", "#44AA99", "1", "-"),
    "held": ("Last estimate", "#B5A642", "x", "-"),
    "prony": ("Prony", "#117733", "+", "--"),
    "root_music": ("Root-MUSIC", "#332288", "s", "--"),
    "esprit": ("ESPRIT", "#44AA99", "^", "--"),
    "aligned_mean": ("Mean of the aligned packets", "#332288", "s", "-"),
    "oracle": ("Oracle LMMSE", "#000000", "", ":"),
    "crb": ("Cramér-Rao bound", "#000000", "", "-."),
    # What is compared with the estimators, and is not one.
    "perfect knowledge": ("Perfect knowledge", "#000000", "", ":"),
    "Sionna's LS": ("Sionna's LS", "#999999", "p", "-"),
    "last packet": ("Last packet", "#999999", "p", "-"),
    "uplink reused": ("Uplink reused", "#666666", "s", "--"),
    "Type I": ("Type I", "#009E73", "D", ""),
    "eType II": ("eType II", "#0072B2", "s", ""),
    "PathReport": ("PathReport", "#D55E00", "o", "-"),
    "unquantised": ("Unquantised", "#000000", "", ":"),
}
# For the user's methods and for variants. They are far from the colours of our SBL estimators.
_SPARE_COLOURS = ("#770000", "#FF11FF", "#00CC00", "#FF0055", "#8855FF", "#77CC66")
_MARKERS = "s^DvP<X>*d"  # none is round, which at this size would pass for that of offgrid
# Without ":" and "-.", which mark the bounds.
_DASHES = ("-", "--", (0, (1, 2.5)), (0, (4, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (2.5, 4)), (0, (7, 1.5, 2.5, 1.5)))
#: Starts the name of a curve that someone else has measured.
PUBLISHED = "published: "
#: Of a column, on an axis or above a table.
LABELS = {
    "pilots": "pilots T",
    "snr_db": "SNR (dB)",
    "grid_points": "grid points L",
    "antennas": "antennas N",
    "captures": "captures, or true channels",
    "milliseconds": "time for each channel (ms)",
    "cpu_ms": "CPU ms/channel",
    "nmse": "NMSE (dB)",
    "pooled_nmse": "total error over total energy (dB)",
    "difference_db": "NMSE above the reference (dB)",
    "direction_rmse": "RMSE of the direction cosines",
    "delay_rmse": "RMSE of the delays (s)",
    "spectral_efficiency": "spectral efficiency (bit/s/Hz)",
    "sum_rate": "sum rate (bit/s/Hz)",
    "sgcs": "SGCS",
    "bits": "bits in a report",
    "duplex_mhz": "duplex distance (MHz)",
    "separation": "separation (beamwidths)",
    "count_right": "share of right counts",
    "gain_db": "gain error (dB)",
    "phase_deg": "phase error (degrees)",
    "position": "position error (wavelengths)",
    "coupling": "coupling to the nearest element",
    "ebno": "Eb/N0 (dB)",
    "bler": "block error rate",
    "ebno_db": "Eb/N0 for BLER 0.1 (dB)",
    "gap_db": "above perfect knowledge (dB)",
    "user_snr_db": "SNR of one user (dB)",
    "throughput_mbps": "throughput of both users (Mbit/s)",
}
#: Of a column's value, in a title or a legend.
_PHRASES = {
    "antennas": "N = {}",
    "pilots": "T = {}",
    "grid_points": "L = {}",
    "snr_db": "SNR = {} dB",
    "separation": "{} beamwidths apart",
    "trials": "{} trials",
    "figure": "Fig. {}",
    "site": "{} a site",
    "mcs": "MCS {}",
    "positions": "DMRS positions: {}",
}


def phrase(key: str, value: Any) -> str:
    """A setting in words."""
    if key == "method":
        return published_name(value)
    if key in _PHRASES:
        return _PHRASES[key].format(as_text(value))
    option = re.sub(r"^(model|models\.[^.]+)\.", "", key)  # the label that it follows names the model
    return f"{option} = {as_text(value)}"


def published_name(method: str) -> str:
    """For a legend or a table. A label may go on after a comma, and one of the user's own stays as it is."""
    name, comma, rest = method.partition(",")
    return _STYLES[name][0] + comma + rest if name in _STYLES else method


def literal(text: object) -> str:
    """`text` for a plot, where dollar signs would start mathematics and an underscore would hide a legend's entry."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def plotted_name(method: str) -> str:
    """The `published_name` for a legend or a title."""
    return literal(published_name(method))


def styles(methods: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Line properties for each method, so that a figure also reads in black and white.

    No two share a colour, a marker or a dash while another is free. A built-in method chooses first, and prefers its
    own look, as does a variant whose label goes on after a comma. Any other's preference follows from its label.
    """
    looks: dict[str, dict[str, Any]] = {method: {} for method in methods}
    for method in sorted(looks, key=lambda method: method not in _STYLES):
        number = zlib.crc32(method.encode())
        colours = [*_from(number, _SPARE_COLOURS), *(own[1] for own in _STYLES.values())]
        _, colour, marker, dash = _STYLES.get(
            method.partition(",")[0], ("", colours[0], _from(number, _MARKERS)[0], "-")
        )
        choices = {"color": [colour, *colours], "marker": [marker, *_MARKERS], "linestyle": [dash, *_DASHES]}
        for key, own in choices.items():
            used = [look.get(key) for look in looks.values()]
            looks[method][key] = own[0] and min(own, key=used.count)  # what has no marker or no line stays so
        if method.startswith(PUBLISHED):
            looks[method] |= {"color": "0.45", "lw": 0.6, "mfc": "none"}
    return looks


def _from(start: int, choices: Sequence[str]) -> list[str]:
    """All `choices`, counting around from `start`."""
    return [choices[(start + step) % len(choices)] for step in range(len(choices))]


def save(figure: Figure, stem: Path) -> None:
    """Write `stem`.png and `stem`.pdf."""
    for suffix in ("png", "pdf"):
        # Publishers reject matplotlib's default Type 3 fonts.
        with (
            matplotlib.rc_context({"pdf.fonttype": 42}),
            replacing(stem.with_name(f"{stem.name}.{suffix}")) as temporary,
        ):
            figure.savefig(temporary, format=suffix, dpi=200)
