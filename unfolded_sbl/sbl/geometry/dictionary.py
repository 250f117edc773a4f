"""Atoms φ(u) = X a(u) / √N as functions of the path u.

Atoms are held as the rows φᴴ of a [B, L, T] tensor, the layout in which their products are fastest. With P
polarisations each of the L points has P columns, side by side: those of the elements of each polarisation.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from ...arrays import steering
from ...threads import cached_property
from ..linalg import as_pairs, from_pairs, thin_product
from .columns import Columns, Dense

_Kind = TypeVar("_Kind", bound="Dictionary")


class Atoms(ABC, Generic[_Kind]):
    """The atoms of a dictionary at given points. Each quantity is computed when first read."""

    def __init__(self, dictionary: _Kind, directions: Float[Tensor, "B L D"]) -> None:
        self._dictionary, self.directions = dictionary, directions

    @property
    @abstractmethod
    def rows(self) -> Complex[Tensor, "B LP T"]:
        """Φᴴ."""

    @abstractmethod
    def slopes(self, tangent: Float[Tensor, "B L D"]) -> Complex[Tensor, "B LP T"]:
        """Φ′ᴴ: the derivative of each row along its `tangent`."""

    @abstractmethod
    def slope_products(self, columns: Complex[Tensor, "B T M"]) -> Complex[Tensor, "B L D PM"]:
        """Φ′ᴴ `columns` along each axis, without forming Φ′."""

    @cached_property
    def columns(self) -> Columns:
        """Φ."""
        return Dense(self.rows)

    @cached_property
    def derivatives(self) -> Columns:
        """Φ′ along the first axis, then along the second, and so on."""
        points = self.directions
        units = torch.eye(points.shape[2], dtype=points.dtype, device=points.device)
        return Dense(torch.cat([self.slopes(unit.expand_as(points)) for unit in units], dim=1))


@dataclass(frozen=True)
class Dictionary:
    """Computes the atoms of one frequency from their definition.

    Attributes:
        positions: `Aperture.places`.
        matrix: Xᴴ, with a batch of 1 if the channels share it; None for the identity. Each polarisation has a copy,
            with zeros for the elements of the other.
    """

    positions: Float[Tensor, "N S"]
    matrix: Complex[Tensor, "batch rows PT"] | None
    polarisations: int = 1

    def at(self, directions: Float[Tensor, "B L D"]) -> Atoms[Any]:
        """The atoms at the points `directions`."""
        return DirectAtoms(self, directions)

    def select(self, channels: Tensor) -> "Dictionary":
        """The dictionary of some of the channels."""
        if self.matrix is None or len(self.matrix) == 1:
            return self
        return replace(self, matrix=self.matrix[channels])

    def through_pilots(self, responses: Tensor) -> Tensor:
        """Rows aᴴ become rows (X a)ᴴ."""
        return responses if self.matrix is None else self.by_polarisation(responses @ self.matrix.squeeze(0))

    def by_polarisation(self, rows: Complex[Tensor, "B L PT"]) -> Complex[Tensor, "B LP T"]:
        """A row for each polarisation."""
        return rows if self.polarisations == 1 else rows.reshape(len(rows), self.polarisations * rows.shape[1], -1)

    def for_each_polarisation(self, columns: Complex[Tensor, "B T M"]) -> Complex[Tensor, "B PT PM"]:
        """`columns` as they meet each polarisation's copy of X."""
        if self.polarisations == 1:
            return columns
        identity = torch.eye(self.polarisations, device=columns.device)
        return (identity[:, None, :, None] * columns[:, None, :, None]).flatten(3).flatten(1, 2)


class DirectAtoms(Atoms[Dictionary]):
    """Atoms computed from their definition."""

    @cached_property
    def _wavenumbers(self) -> Tensor:
        return (2 * math.pi * self._dictionary.positions).to(self.directions)

    @cached_property
    def _responses(self) -> Tensor:
        positions = self._dictionary.positions
        return from_pairs(as_pairs(steering(-positions, self.directions)) * len(positions) ** -0.5)

    @cached_property
    def rows(self) -> Tensor:
        return self._dictionary.through_pilots(self._responses)

    def slopes(self, tangent: Tensor) -> Tensor:
        return 1j * self._dictionary.through_pilots(self._responses * (tangent @ self._wavenumbers.T))

    def slope_products(self, columns: Tensor) -> Tensor:
        matrix = self._dictionary.matrix
        at_elements = columns if matrix is None else matrix @ self._dictionary.for_each_polarisation(columns)
        weighted = 1j * self._wavenumbers[:, :, None] * at_elements[:, :, None]
        return thin_product(self._responses, weighted.flatten(2)).unflatten(2, weighted.shape[2:])


def with_pilots(bare: _Kind, pilots: Complex[Tensor, "batch T N"], masks: Bool[Tensor, "P N"] | None = None) -> _Kind:
    """The dictionary of the array `bare`, seen through `pilots`. `masks` mark the elements of each polarisation."""
    if masks is not None:
        pilots = (pilots[:, None] * masks.to(pilots.device)[:, None]).flatten(1, 2)
    matrix = pilots.mH.resolve_conj() if bare.matrix is None else bare.matrix @ pilots.mH
    return replace(bare, matrix=matrix, polarisations=1 if masks is None else len(masks))
