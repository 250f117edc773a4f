"""Pilot matrices X. Their entries have unit mean power."""

import math

import torch
from jaxtyping import Complex, Int
from torch import Tensor

from .._base.errors import MAX_PILOTS, InputError, check_choice, check_count
from .source import complex_normal, random_phases

PILOT_KINDS = ("gaussian", "qpsk", "dft", "phases", "signs", "hybrid", "selection", "decimated", "identity")
_DISTINCT = ("dft", "selection", "decimated")
_CHAINS = 4


def dft_rows(rows: Int[Tensor, "*T"], length: int) -> Complex[Tensor, "*T length"]:
    """Rows of the DFT matrix."""
    phase = (rows[..., None] * torch.arange(length) % length) * (-2 * math.pi / length)
    return torch.complex(phase.cos(), phase.sin())


def allowed_count(kind: str, pilots: int, antennas: int) -> int:
    """The number nearest to `pilots` that this kind can have."""
    if kind == "identity":
        return antennas * max(1, round(pilots / antennas))
    return max(1, min(pilots, antennas) if kind in _DISTINCT else pilots)


def draw_pilots(kind: str, count: int, pilots: int, antennas: int, generator: torch.Generator) -> Tensor:
    """`count` matrices X.

    Args:
        kind: "gaussian" entries are CN(0, 1), "qpsk" ones are QPSK symbols, "phases" lie anywhere on the unit circle,
            and "signs" are ±1. "hybrid" takes signs and makes each four rows orthogonal, as for four RF chains. "dft"
            takes distinct rows of the DFT, "selection" distinct antennas, "decimated" evenly spaced ones, and
            "identity" each in turn, once or more.
    """
    check_choice("pilot_kind", kind, PILOT_KINDS)
    check_count("pilots", pilots, antennas if kind in _DISTINCT else MAX_PILOTS)
    if kind == "identity":
        if pilots % antennas:
            raise InputError(f"identity pilots sound all {antennas} antennas, so pilots cannot be {pilots}")
        return _antennas(torch.arange(pilots).expand(count, -1) % antennas, antennas)
    if kind == "decimated":
        return _antennas((torch.arange(pilots) * antennas // pilots).expand(count, -1), antennas)
    if kind in ("dft", "selection"):
        rows = torch.rand(count, antennas, generator=generator).argsort()[:, :pilots]
        return dft_rows(rows, antennas) if kind == "dft" else _antennas(rows, antennas)
    if kind == "phases":
        return random_phases((count, pilots, antennas), generator)
    entries = complex_normal((count, pilots, antennas), generator)
    if kind in ("gaussian", "qpsk"):
        return entries if kind == "gaussian" else torch.complex(entries.real.sign(), entries.imag.sign()) / math.sqrt(2)
    signs = entries.real.sign()
    if kind == "hybrid":
        groups = [torch.linalg.qr(group.mT).Q.mT for group in signs.split(min(_CHAINS, antennas), dim=1)]
        signs = torch.cat(groups, dim=1) * math.sqrt(antennas)
    return signs.to(entries)


def _antennas(rows: Tensor, antennas: int) -> Tensor:
    return (math.sqrt(antennas) * torch.eye(antennas, dtype=torch.complex64))[rows]
