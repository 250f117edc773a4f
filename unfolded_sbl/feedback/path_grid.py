"""The directions in which a `PathReport` can place a beam."""

import math

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .._base.errors import MAX_MATRIX_ENTRIES, InputError
from ..arrays import Array, steering
from ..axes.antennas import Antennas
from ..axes.axis import lattice
from .vectors import unit_norm

_OVERSAMPLING = 2  # cells in a beamwidth; more fit a weak beam better, and each doubling costs it a bit


class PathGrid:
    """Cells along each of the D axes of the array. A direction has a coordinate for each, counted in cells.

    A signal is [B, P, n, S]: the n elements of each of P polarisations, on S subbands or taps. Where one polarisation
    has fewer elements than the other, zeros fill its row.

    Args:
        bits: the grid has at most 2^bits cells.

    Attributes:
        shape: the number of cells along each axis.
        cells: the coordinates of each.
    """

    def __init__(self, array: Array, sector_deg: float | None, bits: int) -> None:
        places, spans = _places_and_spans(array, sector_deg)
        apertures = 12**0.5 * places.std(0, correction=0)  # a uniform line of length A has the deviation A / √12
        counts = (_OVERSAMPLING * spans * apertures).round().clamp(min=1)
        too_few_bits = counts.prod().log2() > bits
        while counts.prod().log2() > bits:
            counts[counts.argmax()] -= 1
        self.shape: list[int] = counts.long().tolist()
        if math.prod(self.shape) * array.antennas > MAX_MATRIX_ENTRIES:
            raise InputError(f"this array resolves {math.prod(self.shape)} directions, which are too many to search")

        labels = torch.zeros(array.antennas, dtype=torch.long) if array.polarisation is None else array.polarisation
        groups = [(labels == label).nonzero()[:, 0] for label in labels.unique()]
        self._elements = torch.nn.utils.rnn.pad_sequence(groups, batch_first=True, padding_value=-1)
        self.polarisations, self.elements = self._elements.shape
        present = self._elements >= 0
        self._places = (places * spans / counts)[self._elements].flatten(0, 1).float()
        # Narrow beams would leave gaps between wide cells. There a beam is the mean of the responses in its cell.
        taper = self._places.sinc().prod(1).reshape(present.shape) if too_few_bits else 1.0
        self._amplitudes = unit_norm((present * taper).float(), dim=1)
        self._middle = (counts.float() - 1) / 2
        self.cells = lattice([torch.arange(count) for count in self.shape])
        self._filters = self.responses(self.cells.float()).movedim(0, 1).conj_physical()

    def from_elements(self, vectors: Complex[Tensor, "B N S"]) -> Complex[Tensor, "B P n S"]:
        """`vectors` as a signal."""
        return vectors[:, self._elements] * (self._elements >= 0)[..., None]

    def to_elements(self, signal: Complex[Tensor, "B P n S"]) -> Complex[Tensor, "B N S"]:
        """The inverse of `from_elements`."""
        order = self._elements.flatten().argsort()
        return signal.flatten(1, 2)[:, order[int((self._elements < 0).sum()) :]]

    def responses(self, directions: Float[Tensor, "*L D"]) -> Complex[Tensor, "*L P n"]:
        """To a path from each direction, with unit norm on each polarisation."""
        phases = steering(self._places, directions - self._middle)
        return phases.unflatten(-1, self._amplitudes.shape) * self._amplitudes

    def scan(self, signal: Complex[Tensor, "B P n S"], shift: Float[Tensor, "B D"]) -> Complex[Tensor, "B P cells S"]:
        """The product of `signal` with the response of each cell, on a grid that is moved by `shift`."""
        ramp = steering(self._places, -shift).reshape(*signal.shape[:3], 1)
        return torch.einsum("pcn,bpns->bpcs", self._filters, signal * ramp)


def _places_and_spans(array: Array, sector_deg: float | None) -> tuple[Float[Tensor, "N D"], Float[Tensor, " D"]]:
    """The elements' places in wavelengths, and the range of the direction cosine along each axis."""
    if not array.positions.any():  # one place resolves no direction
        return array.positions, array.positions.new_ones(1)
    antennas = Antennas(array, array.frequency)
    spans = torch.tensor([coordinate.span for coordinate in antennas.coordinates], dtype=torch.float64)
    if sector_deg is not None:
        across = antennas.frame[0].abs().argmax()
        spans[across] = spans[across].clamp(max=2 * math.sin(math.radians(sector_deg)))
    return antennas.places, spans
