"""Pilots as parameters."""

import copy

import torch
from jaxtyping import Complex
from torch import Tensor, nn

from .._base.errors import InputError, check_choice
from ..arrays import steering
from ..model.measurement import Measurement
from ..model.pilots import through_pilots

CONSTRAINTS = ("power", "modulus")


class LearnedPilots(nn.Module):
    """One X for all users. Under the "power" constraint each row has ‖x‖² = N; under "modulus", each |entry| = 1."""

    def __init__(self, start: Complex[Tensor, "T N"], constraint: str) -> None:
        super().__init__()
        check_choice("learn_pilots", constraint, CONSTRAINTS)
        self.constraint, self.free = constraint, nn.Parameter(torch.view_as_real(start).clone())

    @property
    def X(self) -> Complex[Tensor, "T N"]:
        """The pilots, under their constraint."""
        power = self.free.square().sum(2, keepdim=True) + 1e-20
        return torch.view_as_complex(
            self.free / (power.mean(1, keepdim=True) if self.constraint == "power" else power).sqrt()
        )

    def forward(self, measurement: Measurement) -> Measurement:
        """The same channels and the same noise, seen through these pilots."""
        h, beams, result = _sounded(measurement), measurement.user_beams, copy.copy(measurement)
        result.X, noise = self.X, measurement.y - through_pilots(measurement.X, h, beams)
        result.y = through_pilots(result.X, h.to(result.X), beams) + noise
        return result


def _sounded(measurement: Measurement) -> Tensor:
    if measurement.h is None or measurement.output_subcarriers is not None or measurement.output_times is not None:
        raise InputError("learn_pilots needs the true channel at the pilots, so it cannot be used with a comb or ahead")
    return measurement.h


def turned(measurement: Measurement, jitter: float, generator: torch.Generator) -> Measurement:
    """Each channel turned as a whole by about `jitter` beamwidths along each axis, under the same noise.

    A site's few users then stand for their neighbours too, and pilots cannot fit just those users.
    """
    array, h, result = measurement.geometry, _sounded(measurement), copy.copy(measurement)
    positions = array.in_wavelengths().cpu()
    extents = (positions.amax(0) - positions.amin(0)).clamp(min=1)
    turns = jitter * torch.randn(len(measurement), len(extents), generator=generator) / extents

    def ramps(frequency: float | None, like: Tensor) -> Tensor:
        phases = steering(array.in_wavelengths(frequency).cpu(), turns).to(like)
        return phases.reshape(*phases.shape, *[1] * (like.ndim - 2))

    change = h * (ramps(None, h) - 1)
    result.y = measurement.y + through_pilots(measurement.X, change, measurement.user_beams)
    result.h, result.rays = h + change, None
    if (uplink := measurement.h_uplink) is not None:
        result.h_uplink = uplink * ramps(measurement.uplink_frequency, uplink)
    return result
