"""The fields of a 3GPP report as bits, and the combinatorial index of a subset."""

import math

import torch
from jaxtyping import Bool, Int
from torch import Tensor


def width_for(choices: int) -> int:
    """⌈log₂ choices⌉: the bits of a field that takes so many values."""
    return (choices - 1).bit_length()


class Fields:
    """A row of whole numbers, each in a fixed number of bits with the most significant first.

    Each keyword names a field, and gives how many numbers it holds and the width of each.
    """

    def __init__(self, **sizes: tuple[int, int]) -> None:
        self._sizes = sizes
        self.bits = sum(count * width for count, width in sizes.values())

    def pack(self, **values: Int[Tensor, "B ..."]) -> Bool[Tensor, "B bits"]:
        """The bits of all fields."""
        parts = []
        for name, (count, width) in self._sizes.items():
            numbers = values[name].long().reshape(len(values[name]), count, 1)
            parts.append((numbers & _place_values(width, numbers.device)).flatten(1) > 0)
        return torch.cat(parts, dim=1)

    def unpack(self, bits: Bool[Tensor, "B bits"]) -> dict[str, Int[Tensor, "B count"]]:
        """The inverse of `pack`."""
        parts = bits.split([count * width for count, width in self._sizes.values()], dim=1)
        return {
            name: (part.reshape(len(bits), count, width) * _place_values(width, bits.device)).sum(2)
            for (name, (count, width)), part in zip(self._sizes.items(), parts, strict=True)
        }


def _place_values(width: int, device: torch.device) -> Int[Tensor, " width"]:
    return 2 ** torch.arange(width - 1, -1, -1, device=device)


def subset_index(members: Int[Tensor, "B k"], size: int) -> Int[Tensor, " B"]:
    """Σᵢ C(size − 1 − nᵢ, k − i), for ascending members nᵢ of 0 to size − 1 (TS 38.214, 5.2.2.2.3)."""
    count = members.shape[1]
    index = members.new_zeros(len(members))
    for place in range(count):
        index += _binomials(size, count - place, members.device)[size - 1 - members[:, place]]
    return index


def subset_members(index: Int[Tensor, " B"], size: int, count: int) -> Int[Tensor, "B count"]:
    """The inverse of `subset_index`."""
    members = index.new_zeros(len(index), count)
    for place in range(count):
        binomials = _binomials(size, count - place, index.device)
        largest = torch.searchsorted(binomials, index.contiguous(), right=True) - 1
        members[:, place] = size - 1 - largest
        index = index - binomials[largest]
    return members


def _binomials(size: int, chosen: int, device: torch.device) -> Int[Tensor, " size"]:
    return torch.tensor([math.comb(total, chosen) for total in range(size)], device=device)
