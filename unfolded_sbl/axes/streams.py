"""Streams that are fitted together, since they share pilots. A path belongs to one of them."""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .axis import Axis, Coordinate

_APART = 10.0  # so many beamwidths lie between streams, so that no block takes their paths for neighbours


class Streams(Axis):
    """The coordinate is the stream's number. No step changes it."""

    linear = False

    def __init__(self, count: int) -> None:
        places = torch.linspace(-_APART, _APART, count, device="cpu")[:, None]
        super().__init__(places, [(-0.5, count - 0.5)], "streams")

    @property
    def coordinates(self) -> list[Coordinate]:
        return [Coordinate((self.size - 1) / 2, self.size, self.size / 2)]

    def scan_size(self, size: int) -> int:
        return self.size

    def response(self, points: Float[Tensor, "*L 1"]) -> Complex[Tensor, "*L size"]:
        own = points.detach().round().clamp(0, self.size - 1) == torch.arange(self.size, device=points.device)
        return own.to(points.dtype.to_complex()) * self.size**0.5

    def derivative(self, points: Float[Tensor, "*L 1"], response: Tensor) -> Complex[Tensor, "*L 1 size"]:
        return torch.zeros_like(response)[..., None, :]
