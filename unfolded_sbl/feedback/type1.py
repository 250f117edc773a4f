"""The Type I single-panel codebook: TS 38.214, 5.2.2.2.1, for rank 1 in mode 1."""

import torch
from jaxtyping import Bool, Complex
from torch import Tensor

from .._base.errors import InputError
from ..arrays import Array
from .fields import Fields, width_for
from .ports import Ports
from .report import Report

_COPHASES = (1, -1j, -1, 1j)  # the conjugates of φₙ = exp(jπn / 2)


class TypeI(Report):
    """3GPP Type I: one DFT beam for the whole band, and a QPSK phase between the polarisations on each subband.

    The bits are i₁,₁ and i₁,₂, and then i₂ for each subband. `encode` tries every codeword.

    Args:
        array: a panel or a line of Table 5.2.2.2.1-2, with two polarisations, in any order of its elements.
    """

    def __init__(self, array: Array, subbands: int) -> None:
        super().__init__(array, subbands)
        self._ports = Ports(array)
        first, second, _ = self._ports.beams.shape
        self._fields = Fields(first=(1, width_for(first)), second=(1, width_for(second)), cophases=(self.subbands, 2))
        self.bits = self._fields.bits

    def _encode(self, vectors: Complex[Tensor, "B N S"]) -> Bool[Tensor, "B bits"]:
        gains = self._ports.beam_gains(vectors).flatten(1, 2)[..., None]
        cophases = torch.tensor(_COPHASES).to(vectors)
        power, best_cophases = (gains[:, :, 0] + cophases.conj() * gains[:, :, 1]).abs().square().max(3)
        beam = power.sum(2).argmax(1)
        columns = self._ports.beams.shape[1]
        chosen = best_cophases.take_along_dim(beam[:, None, None], 1)
        return self._fields.pack(first=beam // columns, second=beam % columns, cophases=chosen)

    def _decode(self, bits: Bool[Tensor, "B bits"]) -> Complex[Tensor, "B N S"]:
        fields = self._fields.unpack(bits)
        beams = self._ports.beams.to(bits.device)
        if (fields["first"] >= beams.shape[0]).any() or (fields["second"] >= beams.shape[1]).any():
            raise InputError("these bits are no Type I report: they name a beam that this array does not have")
        beam = beams[fields["first"], fields["second"]].mT
        cophases = torch.tensor(_COPHASES).to(beam)[fields["cophases"]]
        weights = torch.stack([torch.ones_like(cophases), cophases], dim=1)
        return self._ports.to_elements(beam[:, None] * weights[:, :, None])
