"""Antenna arrays and their response, Eqs. (2) to (4) of the paper."""

import math
from typing import Any

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from .._base.errors import MAX_ANTENNAS, InputError, check_count
from .._base.inputs import as_frequency, as_tensor
from .._base.records import altered
from .survey import in_plane, row_axes

SPEED_OF_LIGHT = 299_792_458.0
_PLAUSIBLE_SPACING = (0.01, 20.0)  # wavelengths


class Array:
    """Antenna elements in a line or a plane, and the carrier that they work at.

    Args:
        positions: [N], [N, 2] or [N, 3], metres. They are kept as [N, 1] if they lie on a line and as
            [N, 2] if they lie in a plane. Axes along which nothing varies are dropped. A slanted plane is
            expressed along its level line and then up its slope, with z as the height. Errors of a survey, up to
            0.01 wavelengths or the rounding of the coordinates, are taken out. Gradients reach a tensor that
            requires them, within its line or plane.
        frequency: carrier, Hz.
        polarisation: 0 or 1 for each element, [N]. A place may then hold one element of each.

    Attributes:
        axes: the unit vectors along which `positions`, and so all directions, are expressed. They are rows, in the
            coordinates that were given.
        row_axes: those along the rows and columns of a panel, as columns, in the coordinates of `positions`.
    """

    def __init__(self, positions: Any, frequency: Any, polarisation: Any = None) -> None:
        self.frequency = as_frequency("frequency", frequency)
        given = as_tensor("positions", positions).cpu()
        points = given.detach()
        if points.is_complex() or points.ndim not in (1, 2) or points[:1].numel() not in (1, 2, 3):
            raise InputError(f"positions must be real, of shape [N], [N, 2] or [N, 3], not {list(points.shape)}")
        check_count("the number of positions", len(points), MAX_ANTENNAS)
        points = points.double().reshape(len(points), -1)
        if not points.isfinite().all():
            raise InputError(f"positions has NaN or inf in row {int((~points.isfinite()).nonzero()[0, 0])}")
        self.polarisation = None if polarisation is None else _polarisation(polarisation, len(points))
        if self.polarisation is None and len(points.unique(dim=0)) < len(points):
            raise InputError(
                "positions holds the same place twice; for a dual-polarised array give polarisation, "
                "0 or 1 for each element (sbl-estimate: --polarisations 2)"
            )
        if self.polarisation is not None:
            _check_pairs(points, self.polarisation)
        wavelength = SPEED_OF_LIGHT / self.frequency
        if several := len(points.unique(dim=0)) > 1:
            _check_units(points.unique(dim=0) / wavelength)
        self.positions = points.new_zeros(len(points), 1)
        self.axes: Float[Tensor, "D C"] | None = None
        if several:
            self.positions, self.axes = in_plane(points, wavelength)
        self.row_axes = row_axes(self.positions - self.positions.mean(0))
        if given.requires_grad and self.axes is not None:  # the line or the plane itself stays where it is
            self.positions = self.positions + (given.reshape(points.shape) - points) @ self.axes.T

    @property
    def antennas(self) -> int:
        """N."""
        return len(self.positions)

    @property
    def dimensions(self) -> int:
        """1 for a linear array, 2 for a planar one."""
        return self.positions.shape[1]

    def moved(self, offsets: Float[Tensor, "N D"]) -> "Array":
        """With each element off its place by so many metres along the `axes`. Gradients reach the `offsets`."""
        return altered(self, positions=self.positions + offsets.to(self.positions))

    def in_wavelengths(self, frequency: float | None = None) -> Float[Tensor, "N D"]:
        """The positions in wavelengths of the carrier, or of another `frequency`."""
        return self.positions * ((frequency or self.frequency) / SPEED_OF_LIGHT)


def _polarisation(value: Any, antennas: int) -> Int[Tensor, " N"] | None:
    """None if the elements are all alike."""
    labels = as_tensor("polarisation", value).detach().cpu()
    if labels.numel() != antennas or antennas not in labels.shape:
        raise InputError(f"polarisation has shape {list(labels.shape)}, but there are {antennas} positions")
    if not ((labels == 0) | (labels == 1)).all():
        raise InputError("polarisation must be 0 or 1 for each element; if yours counts from 1, subtract 1")
    labels = (labels.flatten() == 1).long()
    return labels if 0 < labels.sum() < antennas else None


def _check_pairs(points: Tensor, polarisation: Tensor) -> None:
    if len(torch.cat([points, polarisation[:, None]], dim=1).unique(dim=0)) < len(points):
        raise InputError("positions holds the same place twice for one polarisation; check the order of polarisation")


def _check_units(points: Tensor) -> None:
    aperture = float((points.amax(0) - points.amin(0)).norm())
    if not _PLAUSIBLE_SPACING[0] * math.sqrt(len(points)) < aperture < _PLAUSIBLE_SPACING[1] * len(points):
        raise InputError(
            f"positions and frequency give {len(points)} elements an aperture of {aperture:.3g} wavelengths; "
            "check the units: positions in metres, frequency in Hz"
        )


def steering(positions: Float[Tensor, "N D"], directions: Float[Tensor, "*L D"]) -> Complex[Tensor, "*L N"]:
    """The array response a_n = exp(−j 2π p_n · u), for positions p in wavelengths and direction cosines u.

    For a linear array u = sin θ; for a planar one u = cos φ (sin θ, −cos θ).
    """
    phase = directions @ (-2 * math.pi * positions).to(directions).T
    return torch.complex(phase.cos(), phase.sin())  # several times faster than exp(1j * phase)
