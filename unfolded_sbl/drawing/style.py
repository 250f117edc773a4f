"""How each method is drawn, and how a figure is saved."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from ..files.atomic import replacing

# One colour and marker for each method in every figure; dashes mark those that are told more than y and X.
_STYLES = {
    "paper": ("#004466", "d", "-"),
    "offgrid": ("#0072B2", "o", "-"),
    "offgrid_uplink": ("#56B4E9", "s", "-"),
    "sbl": ("#009E73", "D", "-"),
    "learned_step": ("#CC79A7", "P", "-"),
    "learned_prior": ("#D55E00", "*", "-"),
    "learned_prior_uplink": ("#E69F00", "X", "-"),
    "dft_l1": ("#8C6D31", "v", "--"),
    "overcomplete_l1": ("#999933", "^", "--"),
    "dictionary": ("#882255", "<", "--"),
    "nomp": ("#332288", ">", "--"),
    "ls": ("#999999", "p", "-"),
    "lmmse": ("#666666", "h", "--"),
    "delay_profile": ("#44AA99", "1", "-"),
    "held": ("#B5A642", "x", "-"),
    "prony": ("#117733", "+", "--"),
    "oracle": ("#000000", "", ":"),
}
_SPARE = ("#E41A1C", "#984EA3", "#4DAF4A", "#A65628", "#F781BF", "#17BECF", "#333333")


def styles(methods: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Line properties for each method."""
    others = [method for method in dict.fromkeys(methods) if method not in _STYLES]
    known = _STYLES | {method: (_SPARE[i % len(_SPARE)], "odsv^"[i % 5], "-") for i, method in enumerate(others)}
    return {method: dict(zip(("color", "marker", "linestyle"), known[method], strict=True)) for method in methods}


def save(figure: Figure, stem: Path) -> None:
    """Write `stem`.png and `stem`.pdf."""
    for suffix in ("png", "pdf"):
        # Publishers reject matplotlib's default Type 3 fonts.
        with (
            matplotlib.rc_context({"pdf.fonttype": 42}),
            replacing(stem.with_name(f"{stem.name}.{suffix}")) as temporary,
        ):
            figure.savefig(temporary, format=suffix, dpi=150)
