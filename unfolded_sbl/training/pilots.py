"""Pilots as parameters."""

import copy

import torch
from jaxtyping import Complex
from torch import Tensor, nn

from ..arrays import steering
from ..base.errors import check_choice
from ..problem.measurement import Measurement, through_pilots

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
        assert measurement.h is not None and measurement.output_subcarriers is None
        h, result = torch.atleast_3d(measurement.h), copy.copy(measurement)
        noise = measurement.y - through_pilots(measurement.X, h).reshape(measurement.y.shape)
        result.X = self.X
        result.y = (result.X @ h.to(result.X)).reshape(noise.shape) + noise
        return result


def turned(measurement: Measurement, jitter: float, generator: torch.Generator) -> Measurement:
    """Each channel turned as a whole by about `jitter` beamwidths along each axis, under the same noise.

    A site's few users then stand for their neighbours too, and pilots cannot fit just those users.
    """
    assert measurement.h is not None
    positions = measurement.array.in_wavelengths().cpu()
    extents = (positions.amax(0) - positions.amin(0)).clamp(min=1)
    turns = jitter * torch.randn(len(measurement), len(extents), generator=generator) / extents
    h, result = torch.atleast_3d(measurement.h), copy.copy(measurement)
    change = h * (steering(positions, turns).to(h)[..., None] - 1)
    result.y = measurement.y + through_pilots(measurement.X, change).reshape(measurement.y.shape)
    result.h, result.rays = (h + change).reshape(measurement.h.shape), None
    if (uplink := measurement.h_uplink) is not None:
        ramps = steering(measurement.array.in_wavelengths(measurement.uplink_frequency).cpu(), turns).to(uplink)
        result.h_uplink = (torch.atleast_3d(uplink) * ramps[..., None]).reshape(uplink.shape)
    return result
