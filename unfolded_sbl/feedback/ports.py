"""A dual-polarised panel as the CSI-RS ports of TS 38.214, 5.2.2.2.1, and the DFT beams on them."""

import math

import torch
from jaxtyping import Complex, Int
from torch import Tensor

from .._base.errors import InputError
from ..arrays import Array
from ..arrays.survey import row_axes

_OVERSAMPLING = 4  # O₁ and O₂ of Table 5.2.2.2.1-2, along each side that has more than one element
#: N₁ and N₂ of that table. The codebooks are defined for no others.
_SIDES = ((2, 1), (2, 2), (4, 1), (3, 2), (6, 1), (4, 2), (8, 1), (4, 3), (6, 2), (12, 1), (4, 4), (8, 2), (16, 1))
_TOLERANCE = 0.02  # wavelengths by which an element may miss its row or column


class Ports:
    """The N₁ × N₂ × 2 ports of an array whose elements come in any order. N₁ runs along the longer side.

    The specification describes precoders. A channel's direction is the conjugate of its best precoder, so the
    beams here are the conjugates of the specification's, under the same indices.

    Attributes:
        sides: N₁ and N₂.
        oversampling: O₁ and O₂.
        beams: the conjugate of v_{l,m} at [l, m], with unit norm.
    """

    def __init__(self, array: Array) -> None:
        if array.polarisation is None:
            raise InputError("the 3GPP codebooks need two polarisations, as in arrays.panel(4, 4, polarisations=2)")
        first, second = _rows_and_columns(array)
        self.sides = (int(first.max()) + 1, int(second.max()) + 1)
        self.places = math.prod(self.sides)
        self._port_of_element = array.polarisation * self.places + first * self.sides[1] + second
        if 2 * self.places != array.antennas or len(self._port_of_element.unique()) != array.antennas:
            raise InputError("the 3GPP codebooks need a full, even panel or line; PathReport serves any array")
        if self.sides not in _SIDES:
            listed = ", ".join(f"{longer}x{shorter}" for longer, shorter in _SIDES)
            raise InputError(
                f"TS 38.214 has no codebook for a panel of {self.sides[0]}x{self.sides[1]}, only for {listed}; "
                "PathReport serves any array"
            )
        self.oversampling = tuple(_OVERSAMPLING if side > 1 else 1 for side in self.sides)
        along_first, along_second = map(_dft_beams, self.sides, self.oversampling)
        self.beams = torch.einsum("la,mb->lmab", along_first, along_second).flatten(2)

    def from_elements(self, vectors: Complex[Tensor, "B N S"]) -> Complex[Tensor, "B 2 places S"]:
        """`vectors` by polarisation, in the order of the ports."""
        return vectors[:, self._port_of_element.argsort().to(vectors.device)].unflatten(1, (2, -1))

    def to_elements(self, vectors: Complex[Tensor, "B 2 places S"]) -> Complex[Tensor, "B N S"]:
        """The inverse of `from_elements`."""
        return vectors.flatten(1, 2)[:, self._port_of_element.to(vectors.device)]

    def beam_gains(self, vectors: Complex[Tensor, "B N S"]) -> Complex[Tensor, "B first second 2 S"]:
        """The product of each beam with each polarisation of `vectors`."""
        return torch.einsum("lmn,bpns->blmps", self.beams.conj().to(vectors), self.from_elements(vectors))


def _rows_and_columns(array: Array) -> list[Int[Tensor, " N"]]:
    """Each element's index along the longer side, and along the shorter."""
    centred = array.in_wavelengths() - array.in_wavelengths().mean(0)
    indices = [_even_steps(coordinates) for coordinates in (centred @ row_axes(centred)).T]
    if len(indices) == 1:
        indices.append(torch.zeros_like(indices[0]))
    return sorted(indices, key=lambda steps: -int(steps.max()))


def _even_steps(coordinates: Tensor) -> Int[Tensor, " N"]:
    offsets = coordinates - coordinates.min()
    gaps = int((offsets.sort().values.diff() > _TOLERANCE).sum())
    if gaps == 0:
        return torch.zeros_like(offsets, dtype=torch.long)
    pitch = offsets.max() / gaps
    steps = (offsets / pitch).round()
    if (offsets - steps * pitch).abs().max() > _TOLERANCE:
        raise InputError("the 3GPP codebooks need a full, even panel or line; PathReport serves any array")
    return steps.long()


def _dft_beams(size: int, oversampling: int) -> Complex[Tensor, "beams size"]:
    count = size * oversampling
    cycles = torch.outer(torch.arange(count, device="cpu"), torch.arange(size, device="cpu")).double() / count
    return (torch.exp(-2j * math.pi * cycles) / math.sqrt(size)).to(torch.complex64)
