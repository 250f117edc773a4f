"""A pattern of pilots, for a method that needs every subcarrier sounded in every sounding."""

import torch

from .._base.errors import InputError
from ..axes.sampling import interpolated
from .measurement import Measurement


def without_gaps(measurement: Measurement, method: str) -> Measurement:
    """Each entry of y that was not sounded is interpolated from the soundings that cover its subcarrier."""
    if measurement.varies_by_sounding or any(axis.sensing is not None for axis in measurement.extra_axes):
        raise InputError(
            f"{method} takes neither pilots that differ by sounding nor an axis with a sensing matrix; "
            "offgrid, learned_prior and nomp do"
        )
    if measurement.sounded is None:
        return measurement
    assert measurement.times is not None
    y = torch.empty_like(measurement.y)
    schedules, kinds = measurement.sounded.unique(dim=1, return_inverse=True)
    for kind, soundings in enumerate(schedules.T):
        tones = (kinds == kind).to(y.device)
        known = measurement.y[..., tones].mT[..., soundings.to(y.device)]
        y[..., tones] = interpolated(known, measurement.times[soundings], measurement.times).mT.to(y)
    return measurement.changed(y=y, sounded=None)
