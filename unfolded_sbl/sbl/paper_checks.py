"""The paper's equations have no guards, so `as_printed` says where they fail."""

import warnings

import torch
from jaxtyping import Float
from torch import Tensor

from .._base.errors import InputError
from .._base.linalg import mean_power
from ..model.estimate import Estimate
from ..model.measurement import Measurement

_POWERS = (0.1, 1e3)  # the mean |h|² that the paper's a = b = 1e-4 and γ = 1 suit
_EXCESS = 10  # an estimate with this many times the power that y shows is worse than zero


@torch.no_grad()
def _shown_power(measurement: Measurement) -> Float[Tensor, " B"]:
    """The mean |h|² that y suggests."""
    pilots = measurement.X
    return mean_power(measurement.y) / mean_power(pilots.reshape(-1, *pilots.shape[-2:])) / pilots.shape[-1]


def check_input(measurement: Measurement) -> None:
    if not measurement.aperture().directional:
        raise InputError("the paper's paths have one direction and nothing more; use offgrid or learned_prior")
    power = float(_shown_power(measurement).mean())
    if power and not _POWERS[0] < power < _POWERS[1]:
        message = f"the paper's constants suit a mean |h|² near 1, and here it is {power:.2g}; scale y, or use offgrid"
        warnings.warn(message, stacklevel=2)


def check_estimate(estimate: Estimate, measurement: Measurement) -> None:
    lost = mean_power(estimate.channel.detach()) > _EXCESS * _shown_power(measurement)
    if lost.any():
        warnings.warn(
            f"the paper's pseudo-inverse blew up on {int(lost.sum())} of {len(lost)} channels, first in row "
            f"{int(lost.nonzero()[0, 0])}: they have far more power than y shows; offgrid guards against that",
            stacklevel=2,
        )
