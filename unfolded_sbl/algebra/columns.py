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

from .._base.linalg import squared, thin_product
from .._base.threads import cached_property
from .uniform_axis_fft import Tones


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

    @abstractmethod
    def in_groups(self, count: int) -> "Columns":
        """With each channel's columns parted into `count` equal groups, each of which stands as a channel."""

    @cached_property
    def gram(self) -> Complex[Tensor, "B L L"]:
        """Φᴴ Φ."""
        return self.inner(self)

    def margins(self, factor: Complex[Tensor, "B R L"]) -> list[Tensor]:
        """The mean power of the entries of Φ w, for w of covariance `factor`ᴴ `factor`; by factor, if it has any."""
        return [torch.view_as_real(factor @ self.rows).square().sum(1).sum(2)]

    def prior_margins(self, variances: Float[Tensor, "B L"]) -> list[Tensor]:
        """`margins` for independent weights."""
        return [_weighted(variances, squared(self.rows))]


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
        return torch.bmm(self.adjoint, other.adjoint.mH)

    def in_groups(self, count: int) -> Columns:
        return Dense(self.adjoint.unflatten(1, (count, -1)).flatten(0, 1))


class Factor(NamedTuple):
    """One factor of Φᴴ, at R nodes or 1. Many columns share a row of it, so `taken` says which each takes.

    `tones` are the same rows, where their products have a short cut.
    """

    rows: Complex[Tensor, "B R distinct entries"]
    taken: Int[Tensor, " L"] | None = None
    tones: Tones | None = None

    def spread(self, values: Tensor, dim: int) -> Tensor:
        """From a value for each distinct row, along `dim`, to one for each column."""
        return values if self.taken is None else values.index_select(dim, self.taken)

    def inner(self, other: "Factor") -> Complex[Tensor, "B R L other"]:
        """The products of their rows, at each node."""
        if self.tones is not None and other.tones is not None:
            products = self.tones.inner(other.tones)[:, None]
        elif other.rows.shape[1] == 1:
            products = torch.bmm(self.rows.flatten(1, 2), other.rows[:, 0].mH).unflatten(1, self.rows.shape[1:3])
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
        return last if self.blend is None else Factor(last.rows * self.blend[:, None], last.taken)

    @cached_property
    def _head(self) -> Complex[Tensor, "B entries R L"]:
        """All factors but the last, written out. L comes last, since short rows make slow elementwise products."""
        parts = (factor.spread(factor.rows, 2).movedim(3, 1).contiguous() for factor in self.factors[:-1])
        return reduce(lambda first, second: (first[:, :, None] * second[:, None]).flatten(1, 2), parts)

    @cached_property
    def rows(self) -> Tensor:
        head, last = self._head.permute(0, 3, 1, 2), self.factors[-1]
        blended = head if self.blend is None else head @ self.blend.to(head)
        return (blended * last.spread(last.rows[:, 0], 1)[:, :, None]).flatten(2)

    def products(self, vectors: Tensor) -> Tensor:
        last, (batch, _, count) = self._last, vectors.shape
        partial = vectors.mT.reshape(batch, -1, last.rows.shape[3]) @ last.rows.flatten(1, 2).mT
        partial = last.spread(partial.reshape(batch, count, -1, *last.rows.shape[1:3]), 4)
        return (partial * self._head[:, None]).flatten(2, 3).sum(2).mT

    def combine(self, weights: Tensor) -> Tensor:
        weighted = weights.mH.contiguous()[:, :, None, None] * self._head[:, None]
        summed = weighted.flatten(3).flatten(1, 2) @ self._last.spread(self._last.rows, 2).flatten(1, 2)
        return summed.reshape(len(weights), weights.shape[2], -1).mH.resolve_conj()

    def inner(self, other: "Product") -> Tensor:
        sizes = [factor.rows.shape[3] for factor in self.factors]
        # Much squint over few subcarriers is faster written out.
        if self.blend is not None and len(self.blend) * sum(sizes) > 0.7 * math.prod(sizes):
            return self.rows @ other.rows.mH
        terms = _product(list(map(Factor.inner, (*self.factors[:-1], self._last), other.factors)))
        return terms[:, 0] if terms.shape[1] == 1 else terms.sum(1)

    def in_groups(self, count: int) -> Columns:
        rows = (own.spread(own.rows, 2).unflatten(2, (count, -1)).transpose(1, 2) for own in self.factors)
        return Product(tuple(Factor(own.flatten(0, 1)) for own in rows), self.blend)

    @cached_property
    def _at_one_node(self) -> list[Tensor]:
        """The rows of each factor. Squint hardly changes the margins, so one node stands for all."""
        return [own.spread(own.rows[:, own.rows.shape[1] // 2], 1) for own in self.factors]

    def margins(self, factor: Tensor) -> list[Tensor]:
        parts = self._at_one_node
        covariance, means = factor.mH @ factor, [(part @ part.mH).mT / part.shape[2] for part in parts]
        return [
            ((_product([covariance, *means[:index], *means[index + 1 :]]) @ part) * part.conj()).real.sum(1)
            for index, part in enumerate(parts)
        ]

    def prior_margins(self, variances: Tensor) -> list[Tensor]:
        powers = list(map(squared, self._at_one_node))
        means = [power.mean(2) for power in powers]
        return [
            _weighted(_product([variances, *means[:index], *means[index + 1 :]]), power)
            for index, power in enumerate(powers)
        ]


def _weighted(weights: Float[Tensor, "B L"], rows: Float[Tensor, "B L entries"]) -> Float[Tensor, "B entries"]:
    return (weights[:, None] @ rows)[:, 0]


def _product(terms: Sequence[Tensor]) -> Tensor:
    return reduce(torch.mul, terms)
