"""What maps the channel's tensor to y, kept factored so that a Gram matrix is a product of small ones."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar, cast

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from .._base.threads import cached_property
from ..axes.aperture import Aperture

_SMALL = 16  # antennas; larger pilots are seldom singular, and their rank is costly
_UNSEEN = 1e-4  # of the largest singular value
_Maybe = TypeVar("_Maybe", Tensor, Tensor | None)


@dataclass(frozen=True)
class Sensing:
    """y as a tensor of factors. A row of a factor takes one combination of the entries of each of its axes.

    Attributes:
        sizes: of the channel's axes.
        maps: those combinations, for each axis: a matrix [B or 1, rows, size], the one entry that each row takes, or
            None where the rows are the entries.
        factors: the axes of each. Pilots that differ by subcarrier join two axes in one factor.
        repeats: the other axes. A path has a gain for each of their entries, and nothing mixes those, so they are the
            M observations that share one Φ.
        scale: X, where it is a multiple of the identity and the antennas are among the repeats.
        pilots: T, where X shares its factor with other axes.
    """

    sizes: tuple[int, ...]
    maps: tuple[Tensor | None, ...]
    factors: tuple[tuple[int, ...], ...]
    repeats: tuple[int, ...]
    scale: Float[Tensor, " #B"] | float = 1.0
    pilots: int = 1

    @classmethod
    def through(cls, aperture: Aperture, matrices: Mapping[int, Tensor], repeats: bool = True) -> "Sensing":
        """Each axis on its own, some through `matrices`. Without `repeats`, each is a factor."""
        axes = dict(enumerate(aperture.axes))
        free = tuple(
            i
            for i, axis in axes.items()
            if repeats and i not in matrices and not axis.ranges and axis.gains == axis.size
        )
        factors = tuple((index,) for index in axes if index not in free)
        return cls(tuple(axis.size for axis in aperture.axes), tuple(map(matrices.get, axes)), factors, free)

    @classmethod
    def of(
        cls, aperture: Aperture, apart: Mapping[int, Tensor], joint: Mapping[int, Tensor], repeats: bool = True
    ) -> "Sensing":
        """From the matrices of the axes that stay `apart`, and the maps of those that share the last factor."""
        maps = {**apart, **joint}
        sensing = cls.through(aperture, {index: rows for index, rows in maps.items() if index > 0}, repeats)
        X = apart.get(0)
        if 0 in sensing.repeats and X is not None and not X.requires_grad and is_multiple_of_identity(X).all():
            sensing = replace(sensing, scale=X[:, 0, 0].real.double())
        else:
            sensing = cls.through(aperture, maps, repeats)
        if not joint:
            return sensing
        others = tuple(factor for factor in sensing.factors if factor[0] not in joint)
        return replace(sensing, factors=(*others, tuple(sorted(joint))))

    def bare(self, aperture: Aperture) -> "Sensing":
        """With the same repeats, but of every entry of `aperture`."""
        factors = tuple((index,) for index in range(len(self.sizes)) if index not in self.repeats)
        return Sensing(tuple(axis.size for axis in aperture.axes), (None,) * len(self.sizes), factors, self.repeats)

    @property
    def order(self) -> list[int]:
        """The axes as they follow each other in the flattened y."""
        return [*(index for factor in self.factors for index in factor), *self.repeats]

    @property
    def entries(self) -> int:
        """Of the channel, in one observation."""
        return math.prod(size for index, size in enumerate(self.sizes) if index not in self.repeats)

    @property
    def length(self) -> int:
        """Of y, in one observation."""
        return math.prod(map(self.rows, self.factors))

    @property
    def observations(self) -> int:
        """M."""
        return math.prod(self.sizes[index] for index in self.repeats)

    def rows(self, factor: Sequence[int]) -> int:
        """How many a factor has."""
        rows = self.maps[factor[0]]
        return self.sizes[factor[0]] if rows is None else rows.shape[-2 if rows.is_complex() else 0]

    def matrix(self, index: int) -> Complex[Tensor, "#B rows size"] | None:
        """The map of an axis, if it is a matrix."""
        rows = self.maps[index]
        return rows if rows is not None and rows.is_complex() else None

    @cached_property
    def unused_elements(self) -> Bool[Tensor, "#B N"] | None:
        """Those of the station that no pilot uses; may be None if there are none."""
        X = self.matrix(0)
        return None if X is None or X[:, 0].all() else ~X.any(1)

    @cached_property
    def seen_share(self) -> Float[Tensor, " #B"] | float:
        """Of the channel's dimensions, how many y sees. A small square X of random phases is often singular."""
        X, share = self.matrix(0), min(1.0, self.length / self.entries)
        if X is None or self.factors[0] != (0,) or not X.shape[2] <= min(X.shape[1], _SMALL):
            return share
        return share * torch.linalg.matrix_rank(X.detach(), rtol=_UNSEEN) / X.shape[2]

    def flattened(self, y: Complex[Tensor, "B ..."]) -> Complex[Tensor, "B T M"]:
        """From an axis for each of the channel's."""
        return y.permute(0, *(index + 1 for index in self.order)).reshape(len(y), -1, self.observations)

    def unflattened(self, y: Complex[Tensor, "B T M"], shape: Sequence[int]) -> Complex[Tensor, "B ..."]:
        """The inverse of `flattened`, for a y of this `shape`."""
        order = self.order
        ordered = y.reshape(len(y), *(shape[index + 1] for index in order))
        return ordered.permute(0, *(order.index(index) + 1 for index in range(len(order))))

    def by_row(self, y: Complex[Tensor, "B T M"]) -> Complex[Tensor, "B rows others"]:
        """The flattened y with the rows of X as its second axis, and all else as its third."""
        if 0 in self.repeats:
            return y.unflatten(2, (self.sizes[0], -1)).transpose(1, 2).flatten(2)
        if self.factors[0] == (0,):
            return y.reshape(len(y), self.rows((0,)), -1)
        before = math.prod(map(self.rows, self.factors[:-1]))
        return y.reshape(len(y), before, self.pilots, -1).transpose(1, 2).flatten(2)

    def shaped(self, channel: Tensor) -> Tensor:
        """The inverse of `flattened`, for a value at each entry of the channel."""
        order = self.order
        shaped = channel.reshape(len(channel), *(self.sizes[index] for index in order))
        return shaped.permute(0, *(order.index(index) + 1 for index in range(len(order))))

    def shaped_gains(self, gains: Complex[Tensor, "B L PM"], aperture: Aperture) -> Tensor:
        """With an axis for each of h's along which a path has several. P runs over the others, and M the repeats."""
        order = self._gain_order
        by_axis = gains.unflatten(2, [aperture.axes[index].gains for index in order])
        ordered = by_axis.permute(0, 1, *(order.index(index) + 2 for index in range(len(order))))
        return ordered.reshape(*gains.shape[:2], *(axis.gains for axis in aperture.axes if axis.groups is not None))

    def flat_gains(self, gains: Tensor, aperture: Aperture) -> Complex[Tensor, "B L P M"]:
        """The inverse of `shaped_gains`."""
        by_axis = gains.reshape(*gains.shape[:2], *(axis.gains for axis in aperture.axes))
        ordered = by_axis.permute(0, 1, *(index + 2 for index in self._gain_order))
        return ordered.reshape(*gains.shape[:2], -1, self.observations)

    @property
    def _gain_order(self) -> list[int]:
        return sorted(range(len(self.sizes)), key=self.repeats.__contains__)

    def adjoint(self, y: Complex[Tensor, "B T M"]) -> Complex[Tensor, "B ..."]:
        """y, sent back to the entries of the channel."""
        values = y.reshape(len(y), *map(self.rows, self.factors), -1)
        for place, factor in enumerate(self.factors, 1):
            moved = values.movedim(place, 1)
            back = self._adjoint(factor, moved.flatten(2))
            values = back.reshape(len(y), -1, *moved.shape[2:]).movedim(1, place)
        return self.shaped(values)

    def _adjoint(self, factor: tuple[int, ...], values: Complex[Tensor, "B rows C"]) -> Tensor:
        """The axes that have matrices come first in a factor, and those whose entries are picked come last."""
        if len(factor) == 1 and (self.maps[factor[0]] is None or self.matrix(factor[0]) is not None):
            matrix = self.matrix(factor[0])
            return values if matrix is None else matrix.mH @ values
        spread = values[:, None]
        where = torch.zeros((), dtype=torch.long, device=values.device)
        places = 1
        for index in factor:
            if (matrix := self.matrix(index)) is not None:
                spread = (spread[:, :, None] * matrix.mH[:, None, :, :, None]).flatten(1, 2)
            else:
                where = where * self.sizes[index] + cast(Tensor, self.maps[index])
                places *= self.sizes[index]
        return spread.new_zeros(*spread.shape[:2], places, values.shape[2]).index_add_(2, where, spread)

    def to(self, like: Tensor) -> "Sensing":
        """With its matrices in the type of `like`."""
        maps = (
            rows if self.matrix(index) is None or rows is None else rows.to(like)
            for index, rows in enumerate(self.maps)
        )
        return replace(self, maps=tuple(maps))

    def select(self, channels: Tensor) -> "Sensing":
        """The sensing of some of the channels."""
        return replace(self, maps=tuple(selected(rows, channels) for rows in self.maps))


def is_multiple_of_identity(X: Complex[Tensor, "B T N"]) -> Bool[Tensor, " B"]:
    """Whether X is c I with a positive c."""
    if X.shape[1] != X.shape[2]:
        return torch.zeros(len(X), dtype=torch.bool, device=X.device)
    scale = X[:, :1, :1].real
    return ((scale > 0) & (scale * torch.eye(X.shape[2], device=X.device) == X)).all((1, 2))


def selected(matrix: _Maybe, channels: Tensor) -> _Maybe:
    """Of matrices [B, ...], those of some channels. Whatever the channels share stays as it is."""
    return matrix if matrix is None or matrix.ndim < 2 or len(matrix) == 1 else matrix[channels]
