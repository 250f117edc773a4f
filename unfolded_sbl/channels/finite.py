"""Sources that hold only so many users."""

import copy
import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from .._base.errors import InputError
from .source import ChannelSource, seeded

_PURPOSES = ("train", "validate", "evaluate")


class FiniteSource(ChannelSource):
    """Each purpose gets its own share of the users.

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
        part = copy.copy(self)
        part._purpose = purpose
        return part

    def in_turn(self) -> Self:
        source = copy.copy(self)
        source._in_turn, source._waiting = True, None
        return source

    def _pick(self, users: int, count: int, generator: torch.Generator) -> Tensor:
        """`count` of this part's users; none twice until all have been taken."""
        pool = torch.randperm(users, generator=seeded(0, "split"))
        if self.split is not None and self._purpose is not None:
            index = _PURPOSES.index(self._purpose)
            pool = pool[round(users * sum(self.split[:index])) : round(users * sum(self.split[: index + 1]))]
        if len(pool) == 0:
            raise InputError(f"split={self.split} leaves none of the {users} users {self._where} to {self._purpose} on")
        order = pool[torch.randperm(len(pool), generator=generator)] if self._waiting is None else self._waiting
        if self._in_turn:
            self._waiting = order.roll(-count)
        return order[torch.arange(count) % len(order)]
