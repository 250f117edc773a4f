"""Matrices Φ whose columns are atoms, each held in the form in which its products are cheap."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ...threads import cached_property
from ..linalg import thin_product


class Columns(ABC):
    """L columns of length T for each of B channels."""

    @property
    @abstractmethod
    def rows(self) -> Complex[Tensor, "B L T"]:
        """Φᴴ, written out."""

    @abstractmethod
    def products(self, vectors: Complex[Tensor, "B T M"]) -> Complex[Tensor, "B L M"]:
        """Φᴴ `vectors`."""

    @abstractmethod
    def combine(self, weights: Complex[Tensor, "B L M"]) -> Complex[Tensor, "B T M"]:
        """Φ `weights`."""

    @abstractmethod
    def inner(self, other: Any) -> Complex[Tensor, "B L other"]:
        """Φᴴ Ψ, for columns Ψ of the same dictionary."""

    @cached_property
    def gram(self) -> Complex[Tensor, "B L L"]:
        """Φᴴ Φ."""
        return self.inner(self)

    def margins(self, factor: Complex[Tensor, "B R L"]) -> list[Tensor]:
        """The mean power of the entries of Φ w, for weights of covariance `factor`ᴴ `factor`; by axis, if Φ has two."""
        return [torch.view_as_real(factor @ self.rows).square().sum(1).sum(2)]


@dataclass(frozen=True)
class Dense(Columns):
    """Columns with no structure."""

    adjoint: Complex[Tensor, "B L T"]

    @property
    def rows(self) -> Tensor:
        return self.adjoint

    def products(self, vectors: Tensor) -> Tensor:
        return thin_product(self.adjoint, vectors)

    def combine(self, weights: Tensor) -> Tensor:
        return (weights.mH @ self.adjoint).mH

    def inner(self, other: "Dense") -> Tensor:
        return self.adjoint @ other.adjoint.mH


@dataclass(frozen=True)
class Separable(Columns):
    """Columns over T beams and K subcarriers, the latter running fastest: a beam's response times a tone.

    Squint changes the beams smoothly with frequency. So they are kept at R frequencies alone, and `blend` interpolates
    them, or their products, to the subcarriers. An inner product then takes R (T + K) terms in place of T K.
    Beams and tones are conjugated, as `rows` are.
    """

    beams: Complex[Tensor, "B R L T"]
    tones: Complex[Tensor, "B L K"]
    blend: Float[Tensor, "R K"]

    @cached_property
    def rows(self) -> Tensor:
        return ((self.beams.permute(0, 2, 3, 1) @ self.blend.to(self.beams)) * self.tones[:, :, None]).flatten(2)

    def products(self, vectors: Tensor) -> Tensor:
        by_subcarrier = vectors.unflatten(1, (-1, self.tones.shape[2])).transpose(1, 2)
        blended = by_subcarrier[:, :, None] * self.blend.T[:, :, None, None]  # [B, K, R, T, M]
        delayed = (self.tones @ blended.flatten(2)).unflatten(2, (-1, vectors.shape[2]))
        return (self.beams.transpose(1, 2).flatten(2)[..., None] * delayed).sum(2)

    def combine(self, weights: Tensor) -> Tensor:
        weighted = (self.beams.conj()[..., None] * weights[:, None, :, None]).flatten(1, 2)  # [B, R L, T, M]
        summed = weighted.flatten(2).mT @ self._blended.conj()
        return summed.unflatten(1, weighted.shape[2:]).mT.flatten(1, 2)

    @cached_property
    def _blended(self) -> Complex[Tensor, "B RL K"]:
        return (self.tones[:, None] * self.blend[:, None]).flatten(1, 2)

    def inner(self, other: "Separable") -> Tensor:
        (_, nodes, _, beams), subcarriers = self.beams.shape, self.tones.shape[2]
        if nodes * (beams + subcarriers) > 0.7 * beams * subcarriers:  # much squint over few subcarriers
            return self.rows @ other.rows.mH
        delays = (self._blended @ other.tones.mH).unflatten(1, self.beams.shape[1:3])
        return (delays * (self.beams @ other.beams.mH)).sum(1)

    def margins(self, factor: Tensor) -> list[Tensor]:
        # Squint hardly changes these powers, so one frequency stands for all.
        covariance, parts = factor.mH @ factor, (self.beams[:, self.beams.shape[1] // 2], self.tones)
        return [
            (((covariance * (other @ other.mH).mT) @ own) * own.conj()).real.sum(1) / other.shape[2]
            for own, other in (parts, parts[::-1])
        ]
