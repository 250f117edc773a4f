"""An array near its sources. A path has one more coordinate, which runs from 0 (a plane wave) to 1 (the nearest)."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from ..arrays import SPEED_OF_LIGHT, Array
from .antennas import Antennas
from .axis import Meaning


class NearLine(Antennas):
    """Fresnel's model, in which the coordinate is cos²θ · `min_distance` / r and p is x² / (2 λ · `min_distance`)."""

    directional = False

    def __init__(self, array: Array, carrier: float, min_distance: float, **options: Any) -> None:
        super().__init__(array, carrier, **options)
        self.min_distance = min_distance
        sag = self.places.square().sum(1, keepdim=True) * (SPEED_OF_LIGHT / carrier / min_distance / 2)
        self.places, self._sag = torch.cat([self.places, sag - sag.mean()], dim=1), float(sag.mean())
        self.ranges += ((0.0, 1.0),)

    def _reach(self, points: Tensor) -> Float[Tensor, "B L"]:
        """The distance at which the last coordinate is 1."""
        return self.min_distance * (1 - points[..., 0].square()).clamp(min=0)

    def _lag(self, points: Tensor) -> Float[Tensor, "B L"]:
        """In wavelengths: what centring the response took away."""
        return points[..., -1] * self._sag

    def meaning(self, points: Float[Tensor, "B L d"]) -> Meaning:
        (values, cycles, _), lag, curved = super().meaning(points), self._lag(points), points[..., -1] > 0
        distances = torch.where(curved, self._reach(points) / torch.where(curved, points[..., -1], 1.0), math.inf)
        return Meaning(values | {"distances": distances}, cycles + lag, lag / self.carrier * self.squints)

    def locate(self, values: Mapping[str, Tensor]) -> Float[Tensor, "B L d"]:
        points = super().locate(values)
        return torch.cat([points, (self._reach(points) / values["distances"])[..., None]], dim=2)
