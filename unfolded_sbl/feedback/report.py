"""What every report of a channel shares: its interface, and the checks of its input."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from jaxtyping import Bool, Complex
from torch import Tensor

from .._base.errors import MAX_SUBCARRIERS, InputError, check_count
from .._base.inputs import as_complex, as_tensor, check_finite
from ..arrays import Array
from .vectors import leading_vectors, unit_norm


class Report(ABC):
    """Tells the base station in which direction a user's channel lies on each subband. A subclass writes
    `_encode` and `_decode`.

    Attributes:
        bits: the length of each report.
    """

    bits: int

    def __init__(self, array: Array, subbands: int) -> None:
        if not isinstance(array, Array):
            raise InputError(f"a report needs an Array, such as arrays.panel gives, not a {type(array).__name__}")
        self.array = array
        self.subbands = check_count("subbands", subbands, MAX_SUBCARRIERS)

    @torch.no_grad()
    def encode(self, h: Any) -> Bool[Tensor, "B bits"]:
        """The user's side: the bits that describe the leading left singular vector of each subband of h.

        h is [B, N, U, subbands], for N antennas at the station and U at the user. Its scale does not matter.
        """
        h = as_complex("h", h)
        if h.ndim != 4 or h.shape[1] != self.array.antennas or h.shape[3] != self.subbands or h.numel() == 0:
            raise InputError(
                f"h has shape {list(h.shape)}, but this report calls for [B, {self.array.antennas}, U, {self.subbands}]"
                "; keep an axis of size 1 for a user with one antenna, and for one subband"
            )
        check_finite("h", h)
        silent = ~h.flatten(1).any(1)
        if silent.any():
            raise InputError(f"h is all zero in row {int(silent.nonzero()[0])}, so it has no direction to report")
        return self._encode(leading_vectors(h).to(torch.complex64))

    @torch.no_grad()
    def decode(self, bits: Any) -> Complex[Tensor, "B N subbands"]:
        """The station's side: a unit vector for each subband, from the bits [B, bits] alone."""
        values = as_tensor("bits", bits)
        if values.ndim != 2 or values.shape[1] != self.bits or len(values) == 0:
            raise InputError(f"bits has shape {list(values.shape)}, but this report calls for [B, {self.bits}]")
        if not ((values == 0) | (values == 1)).all():
            raise InputError("bits must be booleans, or 0 and 1")
        vectors = self._decode(values == 1)
        # Quantised terms can cancel on a subband. Any direction is then as good as another.
        vectors = torch.where(vectors.any(1, keepdim=True), vectors, 1)
        return unit_norm(vectors, dim=1)

    @abstractmethod
    def _encode(self, vectors: Complex[Tensor, "B N subbands"]) -> Bool[Tensor, "B bits"]:
        """The bits for unit `vectors`, whose phases are arbitrary."""

    @abstractmethod
    def _decode(self, bits: Bool[Tensor, "B bits"]) -> Complex[Tensor, "B N subbands"]:
        """The vectors, at any scale."""
