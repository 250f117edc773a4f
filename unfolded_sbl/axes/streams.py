"""Streams that are fitted together, since they share pilots. A path belongs to one of them."""

from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .axis import Axis, Coordinate

_APART = 10.0  # so many beamwidths lie between streams, so that no block takes their paths for neighbours


class Streams(Axis):
    """Transmitters that share resource elements, and have paths of their own. It serves as one of `extra_axes`.

    The coordinate is the stream's number, and no step changes it.

    Args:
        count: how many there are; at least two.
        sensing: what each sends on each resource element, [S, K, 1, count]; see `Axis`.
    """

    linear = False

    def __init__(self, count: int, sensing: Any = None) -> None:
        places = torch.linspace(-_APART, _APART, count, device="cpu")[:, None]
        super().__init__(places, [(-0.5, count - 0.5)], "streams", sensing=sensing)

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
