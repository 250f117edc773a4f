"""A bound on predictions. Paths that cancel each other at the soundings can add up to anything after them."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from ..._base.linalg import squared
from ...algebra.dictionary import Dictionary
from ...axes.sampling import gaps_between
from ...model.aligning import series_of, soundings_of
from ...model.estimate import Answer
from ..fit import Fit
from ..readout.weights import energy_cap


def no_larger_than_sounded(fit: Fit, answer: Answer) -> Answer:
    """Shrink the estimate at each time at which it has far more power than the fit has at any sounding."""
    soundings = soundings_of(fit.problem)
    if soundings is None:
        return answer
    times, outputs = soundings[0].samples, soundings[0].outputs.numpy()
    if outputs.max() - times.numpy().max() < np.median(gaps_between(times)) / 2:
        return answer
    link = fit.state.downlink.link
    powers = _power_by_time(fit, answer["channel"]) / link.channel_unit.square().clamp(min=1e-300)[:, None]
    if (energy_cap(powers.amax(1)) == 1).all():  # in the link's units, y suggests a power of 1
        return answer
    peak = _power_by_time(fit, _at_the_soundings(fit)).amax(1, keepdim=True).clamp(min=1)
    scale = energy_cap((powers / peak).flatten()).reshape(powers.shape)
    series = series_of(fit.problem, answer["channel"])
    return answer | {"channel": (series * scale[:, None, :, None].to(series)).reshape(answer["channel"].shape)}


def _power_by_time(fit: Fit, channel: Tensor) -> Float[Tensor, "B times"]:
    return squared(series_of(fit.problem, channel.to(torch.complex128))).mean((1, 3))


def _at_the_soundings(fit: Fit) -> Tensor:
    """The posterior's mean of the channel there, in the link's units."""
    posterior = fit.state.downlink
    link = posterior.link
    entries = link.sensing.bare(link.aperture)
    responses = Dictionary.of(link.aperture, entries, link.observations).at(fit.state.directions).columns
    return entries.shaped(responses.combine(posterior.by_column(posterior.mean)))
