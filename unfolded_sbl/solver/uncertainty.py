"""The error that a posterior expects of its own mean."""

from functools import reduce
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ..algebra.posteriors.posterior import Posterior
from .readout import responses_of
from .refitting import channel_energy
from .state import State


class Uncertainty(NamedTuple):
    """The error that the posterior expects, taking the fitted prior for the truth.

    Attributes:
        nmse: tr AΣAᴴ / E‖h‖².
        variance: its mean over the entries of the rescaled h.
        profile: each entry's, over that mean. It is the product of its margins along each axis.
        least, least_nmse: beyond the soundings or the band, the error that comes of the doubt in the points alone.
    """

    nmse: Float[Tensor, " B"]
    variance: Float[Tensor, " B"]
    profile: Float[Tensor, "B N #K"]
    least: Float[Tensor, "B #N #K"]
    least_nmse: Float[Tensor, " B"]


def uncertainty(state: State) -> Uncertainty:
    """What the downlink's posterior says of its own mean."""
    posterior = state.downlink
    responses = responses_of(state)
    margins = posterior.errors(responses)
    error = margins[0].mean(1) * posterior.link.antennas
    size = channel_energy(posterior, responses, posterior.by_column(posterior.mean))
    shares = [margin / margin.mean(1, keepdim=True) for margin in margins]
    profile = reduce(lambda first, second: (first[..., None] * second[:, None]).flatten(1), shares)
    profile = profile.reshape(len(profile), posterior.link.antennas, -1)
    if profile.shape[2] > 1:
        profile = profile.repeat_interleave(posterior.observations, dim=2)
    least = _drift_error(posterior)
    lost = least.mean((1, 2)) * posterior.link.antennas
    return Uncertainty(error / (error + size), margins[0].mean(1), profile, least, lost / (lost + size + 1e-30))


def _drift_error(posterior: Posterior) -> Float[Tensor, "B #N #K"]:
    link = posterior.link
    drifts = [link.aperture.axes[index].drift() for index in link.outputs.order]
    if not any(drift.any() for drift in drifts):
        return torch.zeros_like(posterior.noise_variance)[:, None, None]
    total = reduce(lambda first, second: (first[:, None] + second).flatten(), drifts).to(posterior.noise_variance)
    at_the_pilots = posterior.unexplained / (posterior.length * link.antennas)
    # A channel of unit power is missed by 2 once its phases are lost.
    return (at_the_pilots[:, None, None] * total.reshape(link.antennas, -1) / posterior.draws).clamp(max=2)
