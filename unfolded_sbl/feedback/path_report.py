"""A report of a few quantised paths, for any array and any number of bits."""

import math

import torch
from jaxtyping import Bool, Complex
from torch import Tensor

from .._base.errors import InputError, check_count
from .._base.inputs import as_positive
from .._base.precision import on_the_cpu
from ..arrays import Array
from .path_code import Beam, Message, PathCode
from .path_grid import PathGrid
from .path_search import choose_beams
from .range_coder import Reader, Writer
from .report import Report

_MOST_BITS = 8192
_MOST_SUBBANDS = 1024
_ENTRIES = 2**18  # of the scans of the rows that are searched at a time; more take more memory, and are no faster


class PathReport(Report):
    """The strongest paths of a channel, each with a direction, a delay tap and a gain on each polarisation.

    Paths from one direction share a beam. Strong paths are sent finely and weak ones coarsely, and a direction or a
    tap costs fewer bits if it is near one that was sent before. The user chooses how many paths to send, so that the
    report has exactly `bits` bits. It is computed on the CPU.

    Args:
        array: any line or plane of elements, with one polarisation or two.
        sector_deg: both ends know that the paths lie within ± this of broadside, along the array's first axis.
            That shortens each direction; a path outside is described poorly.
    """

    def __init__(self, array: Array, subbands: int, bits: int, *, sector_deg: float | None = None) -> None:
        super().__init__(array, subbands)
        check_count("subbands", subbands, _MOST_SUBBANDS)
        self.bits = check_count("bits", bits, _MOST_BITS)
        if sector_deg is not None and as_positive("sector_deg", sector_deg, " of degrees") > 90:
            raise InputError(f"sector_deg is counted from broadside, so it is at most 90, not {sector_deg}")
        with on_the_cpu():
            self._grid = PathGrid(array, sector_deg, self.bits)
            self._code = PathCode(self._grid, self.subbands, self.bits)
        self._rows = max(1, _ENTRIES // (math.prod(self._grid.shape) * self._grid.polarisations * (self.subbands + 4)))

    def _encode(self, vectors: Complex[Tensor, "B N S"]) -> Bool[Tensor, "B bits"]:
        with on_the_cpu():
            return torch.cat([self._write(part) for part in vectors.cpu().split(self._rows)]).to(vectors.device)

    def _decode(self, bits: Bool[Tensor, "B bits"]) -> Complex[Tensor, "B N S"]:
        with on_the_cpu():
            return torch.cat([self._read(part) for part in bits.cpu().split(self._rows)]).to(bits.device)

    def _write(self, vectors: Complex[Tensor, "B N S"]) -> Bool[Tensor, "B bits"]:
        writer = Writer(len(vectors), self.bits)
        message = Message(self._code, len(vectors))
        for beam in choose_beams(self._code, self._grid.from_elements(vectors)):
            if not message.is_empty:
                writer.go_on(beam.rings.flatten(1).any(1))
            message.add(message.exchange(writer, beam))
        return writer.message()

    def _read(self, bits: Bool[Tensor, "B bits"]) -> Complex[Tensor, "B N S"]:
        reader = Reader(bits)
        message = Message(self._code, len(bits))
        by_axis = torch.zeros(len(bits), len(self._grid.shape), dtype=torch.long)
        by_gain = torch.zeros(len(bits), self._grid.polarisations, self.subbands, dtype=torch.long)
        blank = Beam(by_axis, by_gain, by_axis, by_gain)
        for _ in range(self._grid.elements):
            message.add(message.exchange(reader, blank))
            reader.go_on(reader.open)
            if not reader.open.any():
                break
        return self._grid.to_elements(torch.fft.fft(message.signal))
