"""How each method is drawn, and how a figure is saved."""

import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from ..files.atomic import replacing

# Each method's published name, and one colour and marker in every figure. Dashes mark those told more than y and X.
_STYLES = {
    "paper": ("Off-grid SBL, as printed", "#004466", "d", "-"),
    "offgrid": ("Off-grid SBL", "#0072B2", "o", "-"),
    "offgrid_mean": ("Off-grid SBL, mean readout", "#5A3A00", "^", "-"),
    "offgrid_uplink": ("Off-grid SBL, uplink-aided", "#56B4E9", "s", "-"),
    "sbl": ("SBL", "#009E73", "D", "-"),
    "learned_step": ("Unfolded SBL, learned step", "#CC79A7", "P", "-"),
    "learned_prior": ("Unfolded SBL", "#D55E00", "*", "-"),
    "learned_prior_uplink": ("Unfolded SBL, uplink-aided", "#E69F00", "X", "-"),
    "dft_l1": ("DFT", "#8C6D31", "v", "--"),
    "overcomplete_l1": ("Overcomplete DFT", "#999933", "^", "--"),
    "dictionary": ("Dictionary learning", "#882255", "<", "--"),
    "nomp": ("NOMP", "#332288", ">", "--"),
    "lista": ("LISTA", "#6699CC", "2", "-"),
    "lamp": ("LAMP", "#AA4499", "3", "-"),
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
_SPARE = (
    "#E41A1C",
    "#8DA800",
    "#4DAF4A",
    "#A65628",
    "#F781BF",
    "#17BECF",
    "#333333",
    "#BCBD22",
    "#5A3A00",
    "#01665E",
    "#FF7F00",
)
AXIS_LABELS = {"pilots": "pilots T", "snr_db": "SNR (dB)", "grid_points": "grid points L", "antennas": "antennas N"}
METRIC_LABELS = {
    "nmse": "NMSE",
    "direction_rmse": "RMSE of the direction cosines",
    "delay_rmse": "RMSE of the delays (s)",
    "spectral_efficiency": "spectral efficiency (bit/s/Hz)",
}


def published_name(method: str) -> str:
    """For a legend or a table. A label may go on after a comma, and one of the user's own stays as it is."""
    name, comma, rest = method.partition(",")
    return _STYLES[name][0] + comma + rest if name in _STYLES else method


def styles(methods: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Line properties for each method. Those of the user's own follow from its label alone."""

    def style(method: str) -> tuple[str, ...]:
        number = zlib.crc32(method.encode())
        return _STYLES[method][1:] if method in _STYLES else (_SPARE[number % len(_SPARE)], "odsv^<>"[number % 7], "-")

    return {own: dict(zip(("color", "marker", "linestyle"), style(str(own)), strict=True)) for own in methods}


def save(figure: Figure, stem: Path) -> None:
    """Write `stem`.png and `stem`.pdf."""
    for suffix in ("png", "pdf"):
        # Publishers reject matplotlib's default Type 3 fonts.
        with (
            matplotlib.rc_context({"pdf.fonttype": 42}),
            replacing(stem.with_name(f"{stem.name}.{suffix}")) as temporary,
        ):
            figure.savefig(temporary, format=suffix, dpi=200)
