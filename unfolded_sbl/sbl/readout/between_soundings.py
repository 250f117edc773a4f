"""The error between a few soundings, of paths that only their Doppler shifts tell apart.

Each path has a gain and a shift, so S soundings determine no more than 2 S / 3 of them. Where more share a direction
and a delay, their sum is known only at the soundings. Its error between them is Lagrange's remainder.
"""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from ..._base.linalg import energy, mean_power, squared
from ...axes.time import Time
from ...model.aligning import soundings_of
from ...model.estimate import Answer
from ..fit import Fit, presence
from ..state import State

_FEW = 4  # soundings; with more, the remainder would far overstate the error
_NUMBERS = 1.5  # complex ones in a gain and a shift


def with_unseen_fading(fit: Fit, answer: Answer) -> Answer:
    """The `answer`, with that error added to its own."""
    soundings = soundings_of(fit.problem)
    if soundings is None or soundings[0].size > _FEW or soundings[0].is_wanted_in_place:
        return answer
    index, expected = fit.problem.aperture.axes.index(soundings[0]), answer["expected_nmse"]
    nmse = _fading_nmse(fit.state, soundings[0], index)
    fields = {"expected_nmse": (expected + nmse.mean(1)).clamp(max=1).to(expected)}
    if (variance := answer.get("error_variance")) is not None:
        error = nmse * mean_power(answer["channel"].detach())[:, None]
        shape = [size if axis in (0, 1 + index) else 1 for axis, size in enumerate(variance.shape)]
        fields["error_variance"] = variance + error.reshape(shape).to(variance)
    return answer | fields


def _fading_nmse(state: State, time: Time, index: int) -> Float[Tensor, "B outputs"]:
    posterior, aperture = state.downlink, state.grid.aperture
    points, powers = aperture.split(state.directions.detach()), state.masked(energy(posterior.mean.detach()))
    alike = torch.ones_like(powers)[:, None]
    for other, axis in enumerate(aperture.axes):
        if other != index and axis.ranges:
            responses = axis.response(points[other])
            alike = alike * squared(responses @ responses.mH / axis.size)
    is_crowded = _NUMBERS * (alike * state.masked(presence(posterior).detach())[:, None]).sum(2) > time.size
    weights, shifts = alike * powers[:, None], 2 * math.pi * points[index].mT
    weights = weights / weights.sum(2, keepdim=True).clamp(min=1e-30)
    apart = shifts - (weights * shifts).sum(2, keepdim=True)
    derivative = (weights * apart ** (2 * time.size)).sum(2)  # its power: a faint path far off may hold most of that
    remainder = (time.where_wanted().places - time.places.T).prod(1) / math.factorial(time.size)
    remainder = (remainder.square() * (time.drift() == 0)).to(derivative)
    errors = ((derivative * is_crowded)[..., None] * remainder).clamp(max=1)
    return (powers[..., None] * errors).sum(1) / powers.sum(1, keepdim=True).clamp(min=1e-30)
