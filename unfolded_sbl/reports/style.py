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

# Each method's published name, and one colour and marker in every figure. Dashes mark those told more than y and X.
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
# For the user's methods. Each is at least 45 CIELAB units from our SBL estimators, and 30 from any other colour.
_SPARE_COLOURS = ("#0000FF", "#FF11FF", "#00CC00", "#FF0055", "#8855FF", "#77CC66")
_SPARE_MARKERS = "odsv^<>"
#: The lines of the variants of one method, which share its colour. More variants than these get colours of their own.
_VARIANT_LINES = ((0, (1, 1)), (0, (4, 1, 1, 1)))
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
    "nmse": "NMSE",
    "pooled_nmse": "total error over total energy",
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
    """Line properties for each method.

    A user's method gets its look from its label, unless another in the same figure has that colour already. A few
    variants of a built-in one, whose labels go on after a comma, keep that one's colour.
    """
    names = {method: str(method).partition(",")[0] for method in methods}
    looks: dict[str, dict[str, Any]] = {}
    for method, name in names.items():
        family = sorted((other for other in names if names[other] == name), key=lambda other: other != name)
        number = zlib.crc32(str(method).encode())
        if name.startswith(PUBLISHED):
            look = {"color": "0.45", "linestyle": "-", "lw": 0.6, "mfc": "none"}
        elif name in _STYLES and (method == name or len(family) <= 1 + len(_VARIANT_LINES)):
            _, colour, marker, line = _STYLES[name]
            rank = family.index(method)
            look = {"color": colour, "linestyle": (line, *_VARIANT_LINES)[rank]} | ({} if rank else {"marker": marker})
        else:
            colour = _least_used(_SPARE_COLOURS, number, [other["color"] for other in looks.values()])
            look = {"color": colour, "linestyle": "-"}
        markers = [other["marker"] for other in looks.values() if other["color"] == look["color"]]
        looks[method] = {"marker": _least_used(_SPARE_MARKERS, number, markers)} | look
    return looks


def _least_used(choices: Sequence[str], start: int, used: list[str]) -> str:
    """The first such choice, counting around from `start`."""
    return min((choices[(start + step) % len(choices)] for step in range(len(choices))), key=used.count)


def save(figure: Figure, stem: Path) -> None:
    """Write `stem`.png and `stem`.pdf."""
    for suffix in ("png", "pdf"):
        # Publishers reject matplotlib's default Type 3 fonts.
        with (
            matplotlib.rc_context({"pdf.fonttype": 42}),
            replacing(stem.with_name(f"{stem.name}.{suffix}")) as temporary,
        ):
            figure.savefig(temporary, format=suffix, dpi=200)
