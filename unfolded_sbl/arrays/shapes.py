"""Arrays of the usual shapes."""

import math

import torch
from torch import Tensor

from .._base.choices import LAYOUTS
from .._base.errors import MAX_ANTENNAS, check_choice, check_count
from .._base.inputs import as_frequency, as_positive
from .array import SPEED_OF_LIGHT, Array

PAPER_FREQUENCY = 2.17e9


def _metres(spacing: float, frequency: float) -> float:
    return as_positive("spacing", spacing, " of wavelengths") * SPEED_OF_LIGHT / as_frequency("frequency", frequency)


def polarised(places: Tensor, frequency: float, polarisations: int) -> Array:
    """So many elements at each of `places`, the second polarisation after the first."""
    labels = torch.arange(check_count("polarisations", polarisations, 2)).repeat_interleave(len(places))
    return Array(torch.cat([places] * polarisations), frequency, labels)


def ula(antennas: int, spacing: float = 0.5, frequency: float = PAPER_FREQUENCY, polarisations: int = 1) -> Array:
    """A uniform linear array, with `spacing` in wavelengths. A second polarisation follows, at the same places."""
    antennas = check_count("antennas", antennas, MAX_ANTENNAS)
    return polarised(
        torch.arange(antennas, dtype=torch.float64) * _metres(spacing, frequency), frequency, polarisations
    )


def panel(
    columns: int,
    rows: int,
    spacing: float = 0.5,
    frequency: float = PAPER_FREQUENCY,
    layout: str = "columns",
    polarisations: int = 1,
) -> Array:
    """A uniform rectangular array: `columns` along the first axis, `rows` along the second.

    `layout` gives the element order: "columns" runs up each column in turn, "sionna" down each column in
    turn, and "deepmimo" along each row in turn, from the bottom. A second polarisation follows, in the same order.
    """
    check_choice("layout", layout, LAYOUTS)
    columns = check_count("columns", columns)
    rows = check_count("rows", rows)
    check_count("antennas", columns * rows, MAX_ANTENNAS)
    across, up = torch.arange(columns, dtype=torch.float64), torch.arange(rows, dtype=torch.float64)
    if layout == "deepmimo":
        cells = torch.cartesian_prod(up, across).flip(1)
    else:
        cells = torch.cartesian_prod(across, up.flip(0) if layout == "sionna" else up)
    return polarised(cells * _metres(spacing, frequency), frequency, polarisations)


def circular(antennas: int, spacing: float = 0.5, frequency: float = PAPER_FREQUENCY) -> Array:
    """A uniform circular array, with `spacing` wavelengths between neighbours."""
    antennas = check_count("antennas", antennas, MAX_ANTENNAS, least=3)
    radius = _metres(spacing, frequency) / (2 * math.sin(math.pi / antennas))
    angles = torch.arange(antennas, dtype=torch.float64) * (2 * math.pi / antennas)
    return Array(radius * torch.stack([angles.cos(), angles.sin()], dim=1), frequency)


def scattered(antennas: int, spacing: float = 0.7, frequency: float = PAPER_FREQUENCY, seed: int = 0) -> Array:
    """Elements placed uniformly at random in a square, one per `spacing`² square wavelengths."""
    antennas = check_count("antennas", antennas, MAX_ANTENNAS, least=3)
    unit = torch.rand(antennas, 2, generator=torch.Generator().manual_seed(int(seed)), dtype=torch.float64)
    return Array(unit * math.sqrt(antennas) * _metres(spacing, frequency), frequency)
