"""Sources that hold only so many users."""

import copy
import math
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from .._base.errors import InputError, check_choice
from ..arrays import Array
from .source import ChannelSource, seeded

_PURPOSES = ("train", "validate", "evaluate")
DEFAULT_SPLIT = (0.7, 0.1, 0.2)


class FiniteSource(ChannelSource):
    """Each purpose gets its own share of the users, which `part` chooses.

    Args:
        where: names the users in an error, as in "in rays.txt".
        split: the shares to train, validate and evaluate on. None uses all for each.
    """

    def __init__(self, where: str, split: Sequence[float] | None) -> None:
        if split is not None and (len(split) != 3 or min(split) < 0 or not math.isclose(sum(split), 1)):
            raise InputError(f"split must be three shares that sum to 1 (train, validate, evaluate), not {split}")
        self._where, self.split = where, split
        self._purpose: str | None = None
        self._in_turn = False
        self._waiting: Tensor | None = None  # the order in which users are taken next

    def part(self, purpose: str) -> Self:
        check_choice("part", purpose, _PURPOSES)
        part = copy.copy(self)
        part._purpose = purpose
        return part

    def in_turn(self) -> Self:
        source = copy.copy(self)
        source._in_turn, source._waiting = True, None
        return source

    def users(self, array: Array) -> int:
        return len(self._pool(array))

    @abstractmethod
    def _size(self, array: Array) -> int:
        """The number of users in all parts."""

    def _pool(self, array: Array) -> Tensor:
        """This part's users. Where no part was chosen they are those to train on, so that no test user is seen."""
        users, purpose = self._size(array), self._purpose or "train"
        pool = torch.randperm(users, generator=seeded(0, "split"))
        if self.split is not None:
            if self._purpose is None:
                warnings.warn(
                    f'only the users {self._where} to train on are drawn; choose with .part("train"), "validate" or '
                    '"evaluate", or take all with split=None',
                    stacklevel=1,
                )
            index = _PURPOSES.index(purpose)
            pool = pool[round(users * sum(self.split[:index])) : round(users * sum(self.split[: index + 1]))]
        if len(pool) == 0:
            raise InputError(f"split={self.split} leaves none of the {users} users {self._where} to {purpose} on")
        return pool

    def _pick(self, array: Array, count: int, generator: torch.Generator) -> Tensor:
        """`count` of this part's users; none twice until all have been taken."""
        pool = self._pool(array)
        order = pool[torch.randperm(len(pool), generator=generator)] if self._waiting is None else self._waiting
        if self._in_turn:
            self._waiting = order.roll(-count)
        return order[torch.arange(count) % len(order)]
