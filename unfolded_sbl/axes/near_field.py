"""An array near its sources. A path has one more coordinate, which runs from 0 (a plane wave) to 1 (the nearest)."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .._base.errors import InputError
from .._base.inputs import as_positive
from ..arrays import SPEED_OF_LIGHT, Array
from .antennas import Antennas
from .axis import Axis, Meaning

_OBLIQUE = 0.7  # a direction cosine


def as_min_distance(value: Any, array: Array | None) -> float:
    """The distance to the nearest source, in metres, if it lies outside the array."""
    distance = as_positive("min_distance", value, " of metres")
    if array is None or not array.positions.any():
        raise InputError("the near field (min_distance) needs the positions of several antennas")
    length = float((array.positions.amax(0) - array.positions.amin(0)).detach().norm())
    if distance < length / 2:
        raise InputError(f"min_distance is {distance:g} m, which is within an array of length {length:.3g} m")
    return distance


class NearLine(Antennas):
    """Fresnel's model, in which the coordinate is cos²θ · `min_distance` / r and p is x² / (2 λ · `min_distance`)."""

    directional = False

    def __init__(self, array: Array, carrier: float, min_distance: float, **options: Any) -> None:
        super().__init__(array, carrier, **options)
        self.min_distance = min_distance
        sag = self.places.square().sum(1, keepdim=True) * (SPEED_OF_LIGHT / carrier / min_distance / 2)
        self.places, self._sag = torch.cat([self.places, sag - sag.mean()], dim=1), sag.mean()
        self.ranges += ((0.0, 1.0),)

    def _reach(self, points: Tensor) -> Float[Tensor, "B L"]:
        """The distance at which the last coordinate is 1."""
        return self.min_distance * (1 - points[..., 0].square()).clamp(min=0)

    def _lag(self, points: Tensor) -> Float[Tensor, "B L"]:
        """In wavelengths: what centring the response took away."""
        return points[..., -1] * self._sag.to(points)

    def meaning(self, points: Float[Tensor, "B L d"]) -> Meaning:
        (values, cycles, _), lag, curved = super().meaning(points), self._lag(points), points[..., -1] > 0
        distances = torch.where(curved, self._reach(points) / torch.where(curved, points[..., -1], 1.0), math.inf)
        return Meaning(values | {"distances": distances}, cycles + lag, lag / self.carrier * self.squints)

    def locate(self, values: Mapping[str, Tensor]) -> Float[Tensor, "B L d"]:
        points = super().locate(values)
        return torch.cat([points, (self._reach(points) / values["distances"])[..., None]], dim=2)


class NearPlane(NearLine):
    """Exact spherical waves, whose last coordinate is `min_distance` / r. `places` give its resolution."""

    linear = False

    def __init__(self, array: Array, carrier: float, min_distance: float, **options: Any) -> None:
        super().__init__(array, carrier, min_distance, **options)
        self._flat, self._nearest = self.places[:, :2], min_distance * carrier / SPEED_OF_LIGHT
        self._ratios = self.places.new_ones(1)
        self.places = torch.cat([self._flat, self._strongest_curvature()[:, None]], dim=1)

    def _strongest_curvature(self) -> Float[Tensor, " N"]:
        """That of a source at broadside, unless an oblique one shows more: a ring shows none at broadside."""
        sources = self._flat.new_tensor([[0, 0], [_OBLIQUE, 0], [0, _OBLIQUE], [_OBLIQUE / 2**0.5] * 2])
        sags = (self._flat.square().sum(1) - (sources @ self._flat.T).square()) / (2 * self._nearest)
        sags = sags - sags.mean(1, keepdim=True)
        return sags[sags.square().sum(1).argmax()]

    def _lengths(self, points: Float[Tensor, "*L 3"]) -> tuple[Tensor, Tensor]:
        """How much longer than to the centre the way to each element is, in wavelengths; and the ratio of the two."""
        flat, inverse = self._flat.to(points), points[..., 2:] / self._nearest
        excess = 2 * points[..., :2] @ flat.T + inverse * flat.square().sum(1)
        ratio = (1 + inverse * excess).clamp(min=0.01).sqrt()  # the floor is for points outside the visible range
        return excess / (1 + ratio), ratio

    def _phases(self, lengths: Float[Tensor, "*L N"]) -> Float[Tensor, "*L size"]:
        centred = lengths - lengths.mean(-1, keepdim=True)
        return (centred[..., None, :] * (-2 * math.pi * self._ratios[:, None]).to(lengths)).flatten(-2)

    def response(self, points: Float[Tensor, "*L 3"]) -> Complex[Tensor, "*L size"]:
        phases = self._phases(self._lengths(points)[0])
        return torch.complex(phases.cos(), phases.sin())

    def derivative(self, points: Float[Tensor, "*L 3"], response: Tensor) -> Complex[Tensor, "*L 3 size"]:
        (longer, ratio), flat = self._lengths(points), self._flat.to(points)
        bend = (flat.square().sum(1) - longer.square()) / (2 * self._nearest)
        slopes = torch.cat([flat.T.expand(*bend.shape[:-1], -1, -1), bend[..., None, :]], dim=-2) / ratio[..., None, :]
        return 1j * response[..., None, :] * self._phases(slopes)

    def _reach(self, points: Tensor) -> Float[Tensor, "B L"]:
        return torch.full_like(points[..., 0], self.min_distance)

    def _lag(self, points: Tensor) -> Float[Tensor, "B L"]:
        return self._lengths(points)[0].mean(2)

    def retuned(self, ratios: Float[Tensor, " R"]) -> Axis:
        return super().retuned(ratios).changed(_ratios=torch.outer(ratios, self._ratios).flatten())
