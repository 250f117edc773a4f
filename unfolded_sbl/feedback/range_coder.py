"""Arithmetic coding into a fixed number of bits, for a batch of messages at once.

A message of n bits is a whole number below 2ⁿ. Each symbol divides the interval that is left among its values, in
proportion to their weights, and keeps the share of its own value. So a likely value costs few bits, no fraction of
a bit is lost to the width of a field, and every string of bits is some message. A message fits if its last interval
is at least 1 long. Only whole numbers are used, so that the writer and the reader agree on any hardware.
"""

from abc import ABC, abstractmethod

import torch
from jaxtyping import Bool, Int
from torch import Tensor

_GUARD = 64  # binary places to which the intervals are kept
_ONE = 1 << _GUARD


class Coder(ABC):
    """A writer and a reader take the same calls, so one function can state the syntax of a message for both.

    Attributes:
        open: the rows whose message has not ended. The others take no part in any call.
    """

    def __init__(self, rows: int, bits: int) -> None:
        self.bits = bits
        self.open = torch.ones(rows, dtype=torch.bool)
        self._starts = [0] * rows
        self._lengths = [_ONE << bits] * rows

    def symbol(self, weights: Int[Tensor, "B values"], value: Int[Tensor, " B"]) -> Int[Tensor, " B"]:
        """Write `value` and return it; or ignore it, and return the value that is read."""
        edges = torch.nn.functional.pad(weights.cumsum(1), [1, 0])
        value = self._value(edges, value)
        shares = torch.cat([edges.gather(1, value[:, None] + torch.arange(2)), edges[:, -1:]], dim=1)
        for row, (low, high, total) in zip(self._open_rows(), shares[self.open].tolist(), strict=True):
            start = -(-self._lengths[row] * low // total)
            end = -(-self._lengths[row] * high // total)
            self._starts[row] += start
            self._lengths[row] = end - start
        return value

    def uniform(self, count: Int[Tensor, " B"], value: Int[Tensor, " B"]) -> Int[Tensor, " B"]:
        """The same for one of `count` values that are equally likely."""
        return self.symbol((torch.arange(int(count.max())) < count[:, None]).long(), value)

    def go_on(self, going: Bool[Tensor, " B"]) -> None:
        """The first whole number of the interval ends a message. The rest of it is for those that go on."""
        self.open &= self._goes_on(going)
        for row in self._open_rows():
            self._starts[row] += _ONE
            self._lengths[row] -= _ONE

    def _open_rows(self) -> list[int]:
        return self.open.nonzero()[:, 0].tolist()

    @abstractmethod
    def _value(self, edges: Int[Tensor, "B edges"], value: Int[Tensor, " B"]) -> Int[Tensor, " B"]: ...

    @abstractmethod
    def _goes_on(self, going: Bool[Tensor, " B"]) -> Bool[Tensor, " B"]: ...


class Writer(Coder):
    """Turns symbols into bits."""

    def _value(self, edges: Int[Tensor, "B edges"], value: Int[Tensor, " B"]) -> Int[Tensor, " B"]:
        return value * self.open

    def _goes_on(self, going: Bool[Tensor, " B"]) -> Bool[Tensor, " B"]:
        return going

    def message(self) -> Bool[Tensor, "B bits"]:
        """The first whole number in each interval; or the nearest, where a message does not fit."""
        digits = bytearray()
        for start, length in zip(self._starts, self._lengths, strict=True):
            first = -(-start // _ONE)
            nearest = (start + length // 2 + _ONE // 2) // _ONE
            digits += f"{min(first, nearest, 2**self.bits - 1):0{self.bits}b}".encode()
        return (torch.frombuffer(digits, dtype=torch.uint8) == ord("1")).reshape(-1, self.bits)


class Reader(Coder):
    """Gives back what a `Writer` wrote, if it is asked for the same symbols with the same weights."""

    def __init__(self, message: Bool[Tensor, "B bits"]) -> None:
        super().__init__(*message.shape)
        digits = (message.to(torch.uint8) + ord("0")).numpy()
        self._numbers = [int(row.tobytes(), 2) * _ONE for row in digits]

    def _value(self, edges: Int[Tensor, "B edges"], value: Int[Tensor, " B"]) -> Int[Tensor, " B"]:
        totals = edges[:, -1].tolist()
        places = [0] * len(totals)
        for row in self._open_rows():
            places[row] = (self._numbers[row] - self._starts[row]) * totals[row] // self._lengths[row]
        return torch.searchsorted(edges, torch.tensor(places)[:, None], right=True)[:, 0] - 1

    def _goes_on(self, going: Bool[Tensor, " B"]) -> Bool[Tensor, " B"]:
        return torch.tensor([number - start >= _ONE for number, start in zip(self._numbers, self._starts, strict=True)])
