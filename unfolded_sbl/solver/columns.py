"""Matrices Φ whose columns are atoms, each held in the form in which its products are cheap."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from ..base.linalg import thin_product
from ..base.threads import cached_property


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
        """The mean power of the entries of Φ w, for w of covariance `factor`ᴴ `factor`; by factor, if it has any."""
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


class Factor(NamedTuple):
    """One factor of Φᴴ, at R nodes or 1. Many columns share a row of it, so `taken` says which each takes."""

    rows: Complex[Tensor, "B R distinct entries"]
    taken: Int[Tensor, " L"] | None = None

    def spread(self, values: Tensor, dim: int) -> Tensor:
        """From a value for each distinct row, along `dim`, to one for each column."""
        return values if self.taken is None else values.index_select(dim, self.taken)

    def inner(self, other: "Factor") -> Complex[Tensor, "B R L other"]:
        """The products of their rows, at each node."""
        if other.rows.shape[1] == 1:
            products = (self.rows.flatten(1, 2) @ other.rows[:, 0].mH).unflatten(1, self.rows.shape[1:3])
        else:
            products = self.rows @ other.rows.mH
        return other.spread(self.spread(products, 2), 3)


@dataclass(frozen=True)
class Product(Columns):
    """Columns that are outer products, the last factor running fastest.

    Under squint some factors are kept at R nodes, and `blend` interpolates them, or their products, along the last.
    An inner product then takes R (T + K) terms in place of T K.
    """

    factors: tuple[Factor, ...]
    blend: Float[Tensor, "R entries"] | None = None

    @cached_property
    def _last(self) -> Factor:
        last = self.factors[-1]
        return last if self.blend is None else last._replace(rows=last.rows * self.blend[:, None])

    @cached_property
    def _head(self) -> Complex[Tensor, "B R L entries"]:
        """All factors but the last, written out."""
        parts = (factor.spread(factor.rows, 2) for factor in self.factors[:-1])
        return reduce(lambda first, second: (first[..., None] * second[..., None, :]).flatten(3), parts)

    @cached_property
    def rows(self) -> Tensor:
        head, last = self._head.permute(0, 2, 3, 1), self.factors[-1]
        blended = head if self.blend is None else head @ self.blend.to(head)
        return (blended * last.spread(last.rows[:, 0], 1)[:, :, None]).flatten(2)

    def products(self, vectors: Tensor) -> Tensor:
        last = self._last
        by_last = vectors.unflatten(1, (-1, last.rows.shape[3])).transpose(1, 2).flatten(2)
        partial = last.spread((last.rows.flatten(1, 2) @ by_last).unflatten(1, last.rows.shape[1:3]), 2)
        return (self._head[..., None] * partial.unflatten(3, (-1, vectors.shape[2]))).sum(3).sum(1)

    def combine(self, weights: Tensor) -> Tensor:
        weighted = (self._head.conj()[..., None] * weights[:, None, :, None]).flatten(1, 2)  # [B, R L, entries, M]
        summed = weighted.flatten(2).mT @ self._last.spread(self._last.rows, 2).flatten(1, 2).conj()
        return summed.unflatten(1, weighted.shape[2:]).mT.flatten(1, 2)

    def inner(self, other: "Product") -> Tensor:
        sizes = [factor.rows.shape[3] for factor in self.factors]
        if self._last.rows.shape[1] * sum(sizes) > 0.7 * math.prod(sizes):  # much squint over few subcarriers
            return self.rows @ other.rows.mH
        return _product(list(map(Factor.inner, (*self.factors[:-1], self._last), other.factors))).sum(1)

    def margins(self, factor: Tensor) -> list[Tensor]:
        # Squint hardly changes these powers, so one node stands for all.
        parts = [own.spread(own.rows[:, own.rows.shape[1] // 2], 1) for own in self.factors]
        covariance, means = factor.mH @ factor, [(part @ part.mH).mT / part.shape[2] for part in parts]
        return [
            ((_product([covariance, *means[:index], *means[index + 1 :]]) @ part) * part.conj()).real.sum(1)
            for index, part in enumerate(parts)
        ]


def _product(terms: Sequence[Tensor]) -> Tensor:
    return reduce(torch.mul, terms)
