"""How each method is drawn, and how a figure is saved."""

import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from ..io.atomic import replacing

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
    "delay_profile": ("Wiener filter", "#44AA99", "1", "-"),
    "held": ("Last estimate", "#B5A642", "x", "-"),
    "prony": ("Prony", "#117733", "+", "--"),
    "root_music": ("Root-MUSIC", "#332288", "s", "--"),
    "esprit": ("ESPRIT", "#44AA99", "^", "--"),
    "aligned_mean": ("Mean of the aligned packets", "#332288", "s", "-"),
    "oracle": ("Oracle LMMSE", "#000000", "", ":"),
    "crb": ("Cramér-Rao bound", "#000000", "", "-."),
}
# For the user's methods. Each is at least 45 CIELAB units from our SBL estimators, and 30 from any other colour.
_SPARE_COLOURS = ("#0000FF", "#FF11FF", "#00CC00", "#FF0055", "#8855FF", "#77CC66")
_SPARE_MARKERS = "odsv^<>"
AXIS_LABELS = {"pilots": "pilots T", "snr_db": "SNR (dB)", "grid_points": "grid points L", "antennas": "antennas N"}
METRIC_LABELS = {
    "nmse": "NMSE",
    "direction_rmse": "RMSE of the direction cosines",
    "delay_rmse": "RMSE of the delays (s)",
    "spectral_efficiency": "spectral efficiency (bit/s/Hz)",
    "sum_rate": "sum rate (bit/s/Hz)",
    "sgcs": "squared generalised cosine similarity",
}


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


def styles(methods: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Line properties for each method.

    A user's method gets its look from its label, unless another in the same figure has that colour already. A variant
    of a built-in one, whose label goes on after a comma, keeps that one's colour.
    """
    looks: dict[str, tuple[str, str, str]] = {}
    for method in dict.fromkeys(methods):
        name, comma, _ = str(method).partition(",")
        number = zlib.crc32(str(method).encode())
        if name not in _STYLES:
            colour = _least_used(_SPARE_COLOURS, number, [look[0] for look in looks.values()])
            looks[method] = (colour, _SPARE_MARKERS[number % len(_SPARE_MARKERS)], "-")
        elif comma:
            _, colour, _, line = _STYLES[name]
            markers = [look[1] for look in looks.values() if look[0] == colour]
            looks[method] = (colour, _least_used(_SPARE_MARKERS, number, markers), line)
        else:
            looks[method] = _STYLES[name][1:]
    keys = ("color", "marker", "linestyle")
    return {method: dict(zip(keys, look, strict=True)) for method, look in looks.items()}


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
